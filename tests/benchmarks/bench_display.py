"""The display's frame rate and memory, with the service and Chromium on the same machine."""

import tempfile
import time

import psutil

from tests.benchmarks.timing import row
from tests.clients.display.browser import chromium, find_chromium
from tests.service.running import Service, until

CONFIG = {"radars": [{"id": "chirp35", "source": {"kind": "simulator", "preset": "chirp35"}}]}
FILL_S = 16  # the waterfall's memory grows until it holds its 15 s
RUN_S = 12

# A frame counts if the canvas is painted anew, in one of the screen's frames, after it came.
COUNT = """
globalThis.counts = { received: 0, profile: 0, image: 0 };
const seen = {};
globalThis.WebSocket = class extends WebSocket {
    constructor(url, protocols) {
        super(url, protocols);
        if (!String(url).includes("product=matrices")) return;
        this.addEventListener("message", ({ data }) => {
            if (data instanceof ArrayBuffer) counts.received++;
        });
    }
};
const clear = CanvasRenderingContext2D.prototype.clearRect;
CanvasRenderingContext2D.prototype.clearRect = function (...box) {
    const name = this.canvas.closest(".panel")?.id;
    if (name in counts && seen[name] !== counts.received) counts[name]++;
    seen[name] = counts.received;
    clear.apply(this, box);
};
"""


def memory(tools, browser):
    """After a collection: MB in JavaScript, MB in the renderer, and the page's nodes."""
    tools.send("HeapProfiler.collectGarbage")
    heap = tools.send("Runtime.getHeapUsage")
    processes = browser.send("SystemInfo.getProcessInfo")["processInfo"]
    renderers = [psutil.Process(one["id"]) for one in processes if one["type"] == "renderer"]
    return (
        (heap["usedSize"] + heap["backingStorageSize"]) / 1e6,
        sum(process.memory_info().rss for process in renderers) / 1e6,
        tools.send("Memory.getDOMCounters")["nodes"],
    )


def main():
    if find_chromium() is None:
        print("display: not measured, as Chromium is not on the PATH")
        return
    with (
        tempfile.TemporaryDirectory() as folder,
        chromium() as browser,
        Service(folder, CONFIG) as service,
    ):
        page = browser.new_page(viewport={"width": 1440, "height": 900})
        page.add_init_script(COUNT)
        page.goto(service.url)
        until(lambda: page.evaluate("counts.image") > 2)
        page.keyboard.press("f")
        page.keyboard.press("m")
        sessions = page.context.new_cdp_session(page), browser.new_browser_cdp_session()
        time.sleep(FILL_S)
        before = memory(*sessions)
        read = "({ ...counts, time_s: performance.now() / 1000 })"
        first = page.evaluate(read)
        time.sleep(RUN_S)
        last = page.evaluate(read)
        after = memory(*sessions)
        cells = service.get("/v1/radars/chirp35")["range_m"]["count"]

    rate = {name: (last[name] - first[name]) / (last["time_s"] - first["time_s"]) for name in last}
    note = f"{cells} cells, peak hold, every panel, no GPU"
    row("display: range profiles drawn", rate["profile"], "frames/s", at_least=30, note=note)
    row("display: range profiles drawn, over those received", rate["profile"] / rate["received"])
    row(
        "display: waterfalls drawn",
        rate["image"],
        "frames/s",
        at_least=30,
        note="one for each new row: 512 in 15 s",
    )
    limits = {"JavaScript memory": ("MB", 1.05), "renderer's memory": ("MB", 1.15)}
    for k, (name, (unit, most)) in enumerate((limits | {"elements": ("nodes", 1.05)}).items()):
        label = f"display: {name} after {RUN_S} s more, over before"
        row(label, after[k] / before[k], at_most=most, note=f"{after[k]:.0f} {unit}")


if __name__ == "__main__":
    main()
