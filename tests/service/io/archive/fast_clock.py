"""The service, with a wall clock that is set through its standard input."""

import subprocess
import sys
import threading

from tests.service.running import Service


class FastService(Service):
    now_s = 0.0

    def launch(self):
        command = [sys.executable, "-m", __name__, *self.arguments, "--port", str(self.port)]
        with (self.folder / "log").open("a") as log:
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log}
            self.process = subprocess.Popen(command, text=True, **pipes)
        print(self.now_s, file=self.process.stdin, flush=True)

    def set_clock(self, now_s):
        self.now_s = now_s
        print(now_s, file=self.process.stdin, flush=True)
        assert "set\n" in iter(self.process.stdout)

    def stop(self, kill=False):
        try:
            return super().stop(kill)
        finally:
            self.process.stdin.close()


def main():
    import time_machine

    from sinclair.service.cli import main as serve
    from sinclair.service.live.recording import archiver, storage

    clock = time_machine.travel(float(sys.stdin.readline())).start()

    def follow():
        with open(sys.stdin.fileno(), "rb", 0, closefd=False) as lines:
            for line in lines:
                clock.move_to(float(line))
                print("set", flush=True)

    # So that a full disk costs rows within a day, and not after weeks.
    archiver._WAITING_BYTES = 10_000
    storage._RETENTION_S = 0.2
    threading.Thread(target=follow, daemon=True).start()
    sys.exit(serve(sys.argv[1:]))


if __name__ == "__main__":
    main()
