"""A smoke test of an installed Sinclair: start the service, fetch its display, and stream.

``.ci/check-install`` and ``docker/check`` run this script with the command that starts the service.
It finds what the test suite, which runs in the checkout, cannot: a file that the wheel left out, or
a dependency that is missing. The service listens on a free port of the loopback address.
"""

import argparse
import os
import re
import subprocess
from pathlib import Path

import httpx

import sinclair.clients
from sinclair.clients import Client


def check_display(url: str) -> None:
    """Fetch the display's page, every file that it links to, and the API's documentation."""
    with httpx.Client(base_url=url, trust_env=False) as http:
        linked = re.findall(r'(?:src|href)="([^":#]+)"', http.get("/").text)
        assert any(link.endswith(".js") for link in linked)
        for link in (*linked, "/docs"):
            http.get(link).raise_for_status()


def check_streams(url: str) -> None:
    """Read one message of calibrated matrices from each radar."""
    with Client(url) as client:
        for radar in client.radars():
            message = next(client.stream(radar["id"]))
            assert message.calibration_id and message.data.shape[-2:] == (2, 2)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--then", help="a health check to run, with SINCLAIR_PORT set")
parser.add_argument("command", nargs=argparse.REMAINDER)
arguments = parser.parse_args()

display = Path(sinclair.clients.__file__).parent / "display"
assert "site-packages" in display.parts, f"{display} is not an installed copy"
with subprocess.Popen([*arguments.command, "--port=0"], stdout=subprocess.PIPE, text=True) as run:
    try:
        # The service prints its address once it listens.
        url = next(found[1] for line in run.stdout if (found := re.search(r"is at (\S+)", line)))
        check_display(url)
        check_streams(url)
        if arguments.then:
            port = {"SINCLAIR_PORT": url.rpartition(":")[2]}
            subprocess.run(arguments.then, env=os.environ | port, check=True)
    finally:
        run.terminate()
assert run.returncode == 0, f"the service exited with {run.returncode}"
print(f"{display.parent.parent} serves the display and streams")
