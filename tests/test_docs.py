"""The examples in the docs, run against the default service."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from sinclair.calib import sphere_amplitude
from sinclair.service.core.description import Description
from sinclair.service.live.config import Config

from .clients.display.browser import chromium, find_chromium
from .service.running import Service

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language, service=None):
    text = page.read_text()
    if service is not None:
        text = text.replace("127.0.0.1:8000", f"127.0.0.1:{service.port}")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("docs")) as running:
        yield running


def assert_shows_the_sphere(service, text):
    radar = service.get("/v1/radars/chirp35")["frequency_hz"]
    sphere = next(
        t for t in service.get("/v1/radars/chirp35/scene")["targets"] if "diameter_m" in t
    )
    truth = abs(sphere_amplitude(sphere["diameter_m"], radar["first"]))
    assert float(re.search(r"at 10 m: (\S+)", text)[1]) == pytest.approx(truth, rel=0.25)


def test_the_octave_example(service):
    if not shutil.which("octave-cli"):
        pytest.skip("Octave is not installed")
    (code,) = blocks(ROOT / "docs" / "api.md", "matlab", service)
    command = ["octave-cli", "--no-history", "--norc", "--eval", code]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert_shows_the_sphere(service, result.stdout)


def test_the_browser_example(service):
    if not find_chromium():
        pytest.skip("Chromium is not installed")
    (code,) = blocks(ROOT / "docs" / "api.md", "js", service)
    with chromium() as browser:
        page = browser.new_page()
        page.goto(f"{service.url}/docs")
        page.get_by_text("/v1/radars/{radar_id}/procedure/solve").wait_for()
        with page.expect_console_message(lambda message: "at 10 m" in message.text) as logged:
            page.evaluate(f"() => {{{code}}}")
        assert_shows_the_sphere(service, logged.value.text)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_python_examples(page, service, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    names = {"__name__": "__main__"}
    for code in blocks(page, "python", service):
        exec(compile(code, str(page), "exec"), names)
    assert service.get("/health")["status"] == "ok"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_toml_examples_load_and_links_lead_somewhere(page):
    for table in map(tomllib.loads, blocks(page, "toml")):
        if "kind" in table:
            Description.from_table(table)
        elif isinstance(table.get("radars"), list):
            Config.model_validate(table)
    for link in re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text()):
        assert (page.parent / link).exists(), link
