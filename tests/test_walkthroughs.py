"""The walk-throughs, run as they are printed, and held to the numbers that they promise."""

import contextlib
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas
import pytest

from sinclair.service.cli import main

from .service.running import until

DOCS = Path(__file__).parent.parent / "docs"


@contextlib.contextmanager
def serving(words):
    command = [sys.executable, "-m", "sinclair.service", *words, "--port=0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as service:
        try:
            found = (re.search(r"is at (http://\S+)", line) for line in service.stdout)
            yield next(filter(None, found))[1]
        finally:
            service.terminate()


@contextlib.contextmanager
def following(page, ready=lambda: True):
    """Does what the page says in the present folder. Gives its Python's names, and the address."""
    Path("docs").symlink_to(DOCS)
    text, names, url = (DOCS / "start" / page).read_text(), {}, ""
    with contextlib.ExitStack() as stack:
        for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
            if language == "toml":
                Path(code.split()[1]).write_text(code)
            elif language == "python":
                until(ready)
                exec(code.replace("http://127.0.0.1:8000", url), names)
            else:
                for program, *words in map(shlex.split, code.splitlines()):
                    assert program == "sinclair"
                    if words[0] == "serve":
                        url = stack.enter_context(serving(words))
                    else:
                        assert main(words + ["--url", url] * (words[0] == "remote")) == 0, words
        yield names, url


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_an_analyser_gives_the_trihedrals_rcs():
    with following("analyser.md"):
        rows = pandas.read_csv("rcs.csv")
    assert rows["range_m"].median() == pytest.approx(10, abs=0.02)
    rcs_dbsm = 10 * np.log10(4 * np.pi * 0.1**4 / (3 * (299_792_458 / 9.5e9) ** 2))
    for name in ("rcs_hh_dbsm", "rcs_vv_dbsm"):
        assert rows[name].median() == pytest.approx(rcs_dbsm, abs=0.1)


def test_a_recording_gives_the_grounds_sigma0():
    with following("recording.md") as (names, _):
        sigma0 = names["result"]["sigma0"].sel(quantity="sigma0_db")
    assert sigma0[0, 0, 0] == pytest.approx(-12, abs=0.5)
    assert not len(names["result"].attrs["warnings"])


def archived():
    return any(Path().glob("tower-data/archive/*/sigma0/*.nc"))


def test_a_tower_keeps_the_grounds_sigma0():
    with following("season.md", archived) as (names, url):
        client = names["Client"](url)
        rows = until(lambda: (h := client.archive("tower", "sigma0")).data[3:].size and h)
    assert np.median(rows.data[:, 0, 0, 0]) == pytest.approx(-12, abs=1)
