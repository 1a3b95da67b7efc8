"""What all the commands share: wildcards, the terminal, limits on text, and advice to install."""

import importlib.util
import sys
import tomllib
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from sinclair.calib import Calibration, Distortion
from sinclair.calib.algebra import MAX_FREQUENCIES
from sinclair.service import InputError
from sinclair.service.cli import main
from sinclair.service.core.support import text
from sinclair.service.core.support.optional import require

PROJECT = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]


def test_the_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"sinclair {PROJECT['version']}\n"


def test_wildcards_are_expanded_in_counting_order(tmp_path, monkeypatch, capsys):
    (folder := tmp_path / "day [1]").mkdir()
    monkeypatch.chdir(tmp_path)
    Path("radar.toml").write_text(
        'kind = "stepped"\nband_hz = [1e9, 2e9]\nsteps = 11\n'
        "input.transmit_ports = { h = 1, v = 2 }"
    )
    for level in (1, 2, 10):
        rows = (f"{hz:.0f}" + f" {level} 0" * 4 for hz in np.linspace(1e9, 2e9, 11))
        (folder / f"sweep{level}.s2p").write_text("\n".join(["# Hz S RI R 50", *rows, ""]))
    assert main(["process", "day [1]/sweep*.s2p", "--radar", "radar.toml", "-o", "o.npz"]) == 0
    assert abs(np.load("o.npz")["matrices"][:, 0, 0, 0]) == pytest.approx([1, 2, 10], rel=1e-4)
    assert main(["process", "*.trc", "--radar", "radar.toml", "-o", "o.npz"]) == 2
    assert "no file matches *.trc" in capsys.readouterr().err


def test_control_characters_never_reach_the_terminal(tmp_path, capsys):
    path = tmp_path / "a\x1b[2J\x9b\rb.npy"
    assert main(["inspect", str(path)]) == 2
    np.save(path, np.ones((2, 2, 3, 64)))
    assert main(["inspect", str(path)]) == 0
    for said in capsys.readouterr():
        assert "a\\x1b[2J\\x9b\\rb.npy" in said and not set(said) & set("\x1b\x9b\r")


@pytest.mark.parametrize(
    "form", ["{} = 1", "[{}]", "[[ {} ]]", "x = {{{} = 1}}", "x = [{{y = 1, {} = 1}}]"]
)
@pytest.mark.parametrize("part", ["a", '"a.\\"b"', " 'a' "])
def test_a_long_dotted_key_is_refused_unparsed(form, part):
    with pytest.raises(InputError, match="line 2: a key has over 16 dotted parts"):
        text.parse_toml("\n" + form.format(".".join([part] * 30_000)), "radar.toml")


def test_many_numbers_and_dots_in_values_are_no_long_key():
    numbers = [n + 0.5 for n in range(100)]
    assert text.parse_toml(f"a.b = {numbers}\nc = '{'x.' * 40}'", "")["a"]["b"] == numbers


@pytest.mark.parametrize("item", ["[]", "0", '{"a":{}}'])
def test_a_flood_of_json_is_refused_unparsed(item):
    flood = "[" + f"{item}," * (30_000_000 // (len(item) + 1)) + "0]"
    tracemalloc.start()
    with pytest.raises(InputError, match="past the limit"):
        text.parse_json(flood, "cal.json")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


def test_the_largest_calibration_is_within_those_limits():
    def size(count):
        matrices = np.tile(np.eye(2), (count, 1, 1))
        distortion = Distortion(matrices, matrices, 1e9 + np.arange(count))
        saved = Calibration(distortion, "general").to_json()
        return np.array([saved.count(","), saved.count("[")])

    largest = size(2) + (size(3) - size(2)) * MAX_FREQUENCIES + [1_000_000, 100_000]
    assert (largest < [text.MAX_JSON_VALUES, text.MAX_JSON_LISTS]).all()


def test_the_advice_to_install_needs_no_checkout(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)
    (package,) = PROJECT["optional-dependencies"]["plot"]
    with pytest.raises(InputError) as refusal:
        require("matplotlib", "plot", "a plot")
    assert str(refusal.value).endswith(f'{sys.executable} -m pip install "{package}"')
