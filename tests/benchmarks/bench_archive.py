"""A year of sigma0 at one row a minute: how soon the display has drawn it."""

import tempfile

import numpy as np
import xarray

from sinclair.service.io.archive.query import Query, read_history
from sinclair.service.io.archive.writer import SeriesWriter
from sinclair.service.simulator import make_simulator
from tests.benchmarks.timing import race, row
from tests.clients.display.browser import chromium, find_chromium
from tests.service import rig
from tests.service.io.archive.seasons import DAY_S, START_S, fill, make_rows
from tests.service.running import Service

# By the page's own clock: Playwright looks only once a second, after a while.
DRAWN = """async (text) => {
    const frame = () => new Promise(requestAnimationFrame);
    const button = () => document.querySelector("nav button[value=archive]");
    while (!button() || !document.querySelector(".bar select")?.value) await frame();
    const clicked_ms = performance.now();
    button().click();
    while (!document.querySelector("#archive .caption")?.textContent.includes(text)) await frame();
    await frame();
    return [clicked_ms / 1000, (performance.now() - clicked_ms) / 1000];
}"""


def main():
    simulator = make_simulator("chirp35")
    *_, first = make_rows(
        simulator.blocks(8), simulator.truth(), simulator.description, product="sigma0"
    )
    seconds = np.arange(0, 365 * DAY_S, 60)
    noise = np.random.default_rng(0).standard_normal((len(seconds), 1, 2, 2), np.float32)
    with tempfile.TemporaryDirectory() as folder:
        service = Service(folder, {"radars": [rig.radar("a")]})
        series = service.data_dir / "archive/a/sigma0"
        fill(series, first, seconds, first.result.data[0] + noise)
        files = sorted(series.iterdir())
        size_mb = sum(file.stat().st_size for file in files) / 1e6
        if find_chromium() is None:
            print("archive: drawing is not measured, as Chromium is not on the PATH")
        else:
            with service, chromium() as browser:
                for state in ("a new service", "again"):
                    page = browser.new_page(viewport={"width": 1440, "height": 900})
                    page.goto(f"{service.url}/#radar=a&view=events", wait_until="commit")
                    loaded_s, drawn_s = page.evaluate(DRAWN, f"of {len(seconds):,} rows")
                    note = f"{size_mb:.0f} MB; from the click. The page loaded in {loaded_s:.2f} s"
                    row(f"archive: a year drawn, {state}", drawn_s, "s", at_most=2, note=note)
                    page.close()
        month = Query(stop=START_S + 30 * DAY_S, points=1000)
        writer = SeriesWriter(service.data_dir / "more")
        best = race(
            {
                "ours": lambda: read_history(series, month),
                "xarray": lambda: [xarray.load_dataset(f, engine="scipy") for f in files[:30]],
                "year": lambda: read_history(series, Query(points=1000)),
                "append": lambda: writer.append(first),
            },
            rounds=3,
        )
    row("archive: a month thinned, against xarray loading it", best["xarray"] / best["ours"])
    row("archive: a year thinned to 1,000 points", best["year"], "s")
    row("archive: a row appended", 1e3 * best["append"], "ms")


if __name__ == "__main__":
    main()
