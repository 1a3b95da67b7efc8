import contextlib

import pytest

from tests.service import rig
from tests.service.running import Service

from . import analyser
from .browser import chromium, find_chromium
from .page import Display


def simulated(preset):
    return {"id": preset, "source": {"kind": "simulator", "preset": preset, "calibrate": False}}


def ingested(radar_id, name, **more):
    radar = analyser.RADAR | more
    # Its target is not reciprocal, so that hv and vh cannot be swapped unnoticed.
    health = {"reciprocity_db": -1}
    source = {"kind": "ingest"}
    return {"id": radar_id, "name": name, "radar": radar, "source": source, "health": health}


DESKTOP = {"width": 1280, "height": 860}
SCAN = {
    "azimuth_deg": [-10, 10],
    "azimuth_steps": 3,
    "elevation_deg": [0, 5],
    "elevation_steps": 2,
}
RADARS = [
    ingested("analyser", analyser.MARKUP),
    ingested("half", "Transmits only h", transmit=["h"]),
    ingested("scanner", "Scanner", scan=SCAN),
    *map(simulated, ("chirp35", "fmcw", "cor")),
]


# Not for the session: while Playwright runs, no other test in this process could use asyncio.
@pytest.fixture(scope="package")
def browser():
    if find_chromium() is None:
        pytest.skip("Chromium is not on the PATH")
    with chromium() as running:
        yield running


@pytest.fixture(scope="package")
def service(browser, tmp_path_factory):
    with Service(tmp_path_factory.mktemp("display"), {"radars": RADARS}) as running:
        ideal = running.call("POST", "/v1/radars/analyser/calibrations", analyser.IDEAL)
        rig.activate(running, "analyser", ideal["id"])
        yield running


@pytest.fixture
def sender(service):
    with analyser.sending(service, "analyser") as running:
        yield running


@pytest.fixture(scope="package")
def tab(browser):
    """Shared, as a new one takes longer to load the display than most tests take to run."""
    return browser.new_page(viewport=DESKTOP)


@pytest.fixture
def display(browser, tab, request):
    """Opens the display. Any uncaught error in it, or breach of its policy, fails the test."""
    opened = []
    with contextlib.ExitStack() as stack:

        def visit(radar, view="live", at=None, **options):
            page = browser.new_page(**{"viewport": DESKTOP} | options) if options else tab
            opened.append(Display(page))
            stack.callback(page.context.close if options else opened[-1].leave)
            url = (at or request.getfixturevalue("service")).url
            page.goto(f"{url}/#radar={radar}&view={view}")
            return opened[-1]

        yield visit
    assert [fault for one in opened for fault in one.faults] == []
