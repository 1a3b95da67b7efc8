"""The examples in the public docstrings run, and print what they show.

Each runs in an empty folder of its own. An example that uses the name ``url`` gets the address of a
real service with a simulated radar, ``chirp35``, and a stepped radar that takes frames, ``vna``.
"""

import doctest
import inspect

import pytest

from tests.service.running import Service
from tests.style import public_things

EXAMPLES = {
    name: text for name, thing in public_things() if ">>>" in (text := inspect.getdoc(thing) or "")
}
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    radar = {"id": "chirp35", "source": {"kind": "simulator", "preset": "chirp35"}}
    stepped = {"kind": "stepped", "band_hz": [9e9, 10e9], "steps": 64}
    vna = {"id": "vna", "radar": stepped, "source": {"kind": "ingest"}}
    with Service(tmp_path_factory.mktemp("examples"), {"radars": [radar, vna]}) as service:
        yield service.url


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_prints_what_it_shows(name, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    names = {"url": request.getfixturevalue("url")} if "(url" in EXAMPLES[name] else {}
    example = doctest.DocTestParser().get_doctest(EXAMPLES[name], names, name, None, 0)
    report = []
    outcome = doctest.DocTestRunner(optionflags=FLAGS).run(example, out=report.append)
    assert not outcome.failed, "".join(report)
