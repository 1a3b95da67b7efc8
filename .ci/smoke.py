"""Start an installed service, fetch its display, and stream from each radar. Loopback only."""

import argparse
import os
import re
import subprocess
from pathlib import Path

import httpx

import sinclair.clients
from sinclair.clients import Client

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--then", help="a health check to run, with SINCLAIR_PORT set")
parser.add_argument("command", nargs=argparse.REMAINDER)
arguments = parser.parse_args()

display = Path(sinclair.clients.__file__).parent / "display"
assert "site-packages" in display.parts, f"{display} is not an installed copy"
with subprocess.Popen([*arguments.command, "--port=0"], stdout=subprocess.PIPE, text=True) as run:
    try:
        url = next(found[1] for line in run.stdout if (found := re.search(r"is at (\S+)", line)))
        with httpx.Client(base_url=url, trust_env=False) as http:
            linked = re.findall(r'(?:src|href)="([^":#]+)"', http.get("/").text)
            assert any(link.endswith(".js") for link in linked)
            for link in (*linked, "/docs"):
                http.get(link).raise_for_status()
        with Client(url) as client:
            for radar in client.radars():
                message = next(client.stream(radar["id"]))
                assert message.calibration_id and message.data.shape[-2:] == (2, 2)
        if arguments.then:
            port = {"SINCLAIR_PORT": url.rpartition(":")[2]}
            subprocess.run(arguments.then, env=os.environ | port, check=True)
    finally:
        run.terminate()
assert run.returncode == 0, f"the service exited with {run.returncode}"
print(f"{display.parent.parent} serves the display and streams")
