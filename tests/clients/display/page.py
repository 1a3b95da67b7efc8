"""The display as a user meets it."""

import csv
import io
import re

from PIL import Image
from playwright.sync_api import expect

from tests.service.running import until

PATIENCE_MS = 60_000
expect.set_options(timeout=PATIENCE_MS)


def number(text):
    found = re.search(r"−?\d+(\.\d+)?", text)
    return float(found[0].replace("−", "-")) if found else float("nan")


class Display:
    def __init__(self, page):
        self.page = page
        self.faults = []
        self.sockets = []
        page.set_default_timeout(PATIENCE_MS)
        self._listeners = {
            "pageerror": lambda error: self.faults.append(error.stack),
            "console": lambda message: self._hear(message),
            "websocket": lambda socket: self.sockets.append(socket),
        }
        for event, listener in self._listeners.items():
            page.on(event, listener)

    def leave(self):
        for event, listener in self._listeners.items():
            self.page.remove_listener(event, listener)
        self.page.unroute_all(behavior="ignoreErrors")
        self.page.goto("about:blank")

    def _hear(self, message):
        if "Content Security Policy" in message.text:
            self.faults.append(message.text)

    def until(self, condition):
        """Playwright hears of events only while it is being called."""
        return until(lambda: self.page.wait_for_timeout(10) or condition())

    def streams(self):
        """The product of each stream that is open."""
        urls = [socket.url for socket in self.sockets if not socket.is_closed()]
        return sorted(re.search(r"product=(\w+)", url)[1] for url in urls)

    def status(self, name):
        return self.page.locator(f"[data-status={name}]")

    def live(self):
        expect(self.status("link")).to_have_text("Live")
        return self

    def button(self, name, within="body"):
        return self.page.locator(within).get_by_role("button", name=name, exact=True)

    def field(self, label):
        return self.page.get_by_label(label, exact=True)

    def enter(self, label, value):
        self.field(label).fill(str(value))
        self.field(label).blur()

    def element(self, name):
        return self.page.locator(f"[data-element={name}]")

    def level(self, name):
        return number(self.element(name).locator("b").inner_text())

    def cursor_m(self):
        return float(self.field("Cursor range (m)").input_value() or "nan")

    def point(self, panel, across, down=0.5):
        """The place on the screen that lies these shares across and down a plot."""
        box = self.page.locator(f"#{panel} .u-over").first.bounding_box()
        return box["x"] + across * box["width"], box["y"] + down * box["height"]

    def drag(self, panel, start, stop):
        self.page.mouse.move(*self.point(panel, start))
        self.page.mouse.down()
        self.page.mouse.move(*self.point(panel, stop), steps=2)
        self.page.mouse.up()

    def colour(self, panel, across, down):
        """Red, green, blue and opacity of a plot's own pixel there."""
        read = """(canvas, [x, y]) => {
            const { left, top } = canvas.getBoundingClientRect();
            return [...canvas.getContext("2d").getImageData(x - left, y - top, 1, 1).data];
        }"""
        canvas = self.page.locator(f"#{panel} canvas").first
        return tuple(canvas.evaluate(read, self.point(panel, across, down)))

    def download(self, button):
        with self.page.expect_download() as caught:
            button.click()
        return caught.value.path().read_bytes()

    def saver(self, panel, kind):
        return self.page.locator(f"#{panel} .saving button", has_text=kind)

    def csv(self, panel):
        """A panel's saved notes, and its columns by name."""
        text = self.download(self.saver(panel, "CSV")).decode()
        lines = list(csv.reader(io.StringIO(text, newline="")))
        notes = {line[0][2:]: line[1] for line in lines if line[0].startswith("# ")}
        names, *rows = (line for line in lines if not line[0].startswith("# "))
        columns = zip(*rows, strict=True)
        return notes, {n: [*map(_value, c)] for n, c in zip(names, columns, strict=True)}

    def png(self, button):
        return Image.open(io.BytesIO(self.download(button))).convert("RGB")


def _value(text):
    try:
        return float(text or "nan")
    except ValueError:
        return text
