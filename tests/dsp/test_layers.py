"""The parts of dsp stand in layers, and each imports only from those below it."""

import re

from tests.test_structure import ROOT, imported

LAYERS = (
    {"diagnostics", "errors", "results"},
    {"capabilities", "checks", "ranges", "windows"},
    {"kernels"},
    {"gating"},
    {"estimators"},
    {"doppler"},
    {"radars"},
    {"__init__"},
)
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}


def test_no_import_in_dsp_runs_upward():
    for path in (ROOT / "dsp").rglob("*.py"):
        own = path.relative_to(ROOT).parts[1].removesuffix(".py")
        used = {name[2] for name in imported(path) if name[:2] == ["sinclair", "dsp"]} - {own}
        assert {name for name in used if HEIGHT[name] >= HEIGHT[own]} == set(), path


def test_dsp_imports_itself_by_relative_names_which_the_kernel_cache_follows():
    absolute = re.compile(r"^\s*(from|import) sinclair", re.MULTILINE)
    assert [p for p in (ROOT / "dsp").rglob("*.py") if absolute.search(p.read_text())] == []
