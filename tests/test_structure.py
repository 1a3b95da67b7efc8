"""The rules of docs/architecture.md."""

import ast
import re
import subprocess
import sys
import tomllib
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
MAY_IMPORT = {
    "dsp": set(),
    "calib": set(),
    "clients": set(),
    "service": {"dsp", "calib", "clients"},
}
SOURCES = [path for folder in MAY_IMPORT for path in (ROOT / folder).rglob("*.py")]


def imported(path):
    package = ("sinclair", *path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else ()
            module = node.module.split(".") if node.module else []
            yield from ([*base, *module, alias.name] for alias in node.names)


def test_each_package_imports_only_what_it_may():
    for path in SOURCES:
        own = path.relative_to(ROOT).parts[0]
        names = list(imported(path))
        assert {n[1] for n in names if n[0] == "sinclair"} <= {own, *MAY_IMPORT[own]}, path
        barred = {"pickle", "shelve"} | ({"numba", "fastapi"} if own == "clients" else set())
        assert not barred & {name[0] for name in names}, path


def test_the_forward_models_import_nothing_of_the_product_even_through_other_tests():
    models = list((ROOT / "tests/models").glob("*.py"))
    # imported() spells a relative import as if the file lay inside the sinclair package.
    names = [(path.name, name) for path in models for name in imported(path)]
    outside = [
        (file, ".".join(name))
        for file, name in names
        if name[:3] != ["sinclair", "tests", "models"]
        and name[0] not in {"numpy", "scipy", *sys.stdlib_module_names}
    ]
    assert names
    assert outside == []


def layers():
    """The service's modules by height, as docs/architecture.md draws them."""
    drawing = re.search(r"```layers\n(.*?)```", (ROOT / "docs/architecture.md").read_text(), re.S)
    rows = reversed(drawing[1].splitlines())
    return {name: height for height, row in enumerate(rows) for name in row.split("#")[0].split()}


def test_no_import_in_the_service_runs_upward():
    height = layers()
    for path in (ROOT / "service").rglob("*.py"):
        own = path.relative_to(ROOT).parts[1].removesuffix(".py")
        if not own.startswith("__"):
            used = {n[2] for n in imported(path) if n[:2] == ["sinclair", "service"]} - {own}
            assert own in height, f"docs/architecture.md does not place {own}"
            assert {name for name in used if height[name] >= height[own]} == set(), path


def module_of(path):
    return ".".join(("sinclair", *path.relative_to(ROOT).with_suffix("").parts)).removesuffix(
        ".__init__"
    )


def test_imports_form_no_cycle_even_inside_functions_or_for_type_checking():
    modules = {module_of(path): path for path in SOURCES}
    graph = {}
    for module, path in modules.items():
        # "from a import b" imports the module a.b if there is one, and otherwise a.
        names = (
            whole if (whole := ".".join(name)) in modules else ".".join(name[:-1])
            for name in imported(path)
        )
        graph[module] = {name for name in names if name in modules}
    order = list(TopologicalSorter(graph).static_order())  # raises CycleError, which names one
    assert order.index("sinclair.service.core.frames") < order.index("sinclair.service.live.intake")


def test_the_service_asks_for_capabilities_instead_of_probing_the_radar():
    probing = re.compile(r"has_polarizer|[gh]\w+attr\([\w.]*(radar|processor)\b")
    files = (ROOT / "service").rglob("*.py")
    assert [path.name for path in files if probing.search(path.read_text())] == []


def test_bad_input_never_raises_a_bare_value_error():
    raising = re.compile(r"raise ValueError\(")
    files = [path for path in SOURCES if path.relative_to(ROOT).parts[0] != "clients"]
    assert [path.name for path in files if raising.search(path.read_text())] == []


def test_the_manual_lists_every_warning_code_and_no_other():
    source = "".join(path.read_text() for path in SOURCES)
    raised = set(re.findall(r'Diagnostic\(\s*"([a-z0-9_]+)"', source))
    listed = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/warnings.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted({*raised, "unclassified"})


def test_no_folder_holds_more_files_than_a_newcomer_can_scan():
    counts = Counter(path.parent for path in SOURCES if path.name != "__init__.py")
    assert {folder.name: count for folder, count in counts.items() if count > 16} == {}


def test_at_most_four_of_the_services_files_name_a_kind_of_radar():
    kinds = "chirp|fmcw|stepped|coherent_on_receive"
    naming = re.compile(
        r"(Chirp|Fmcw|Stepped|CoherentOnReceive)(Radar|Processor)"
        rf'|kind\)? (==|!=|in|not in) \(?"({kinds})"'
    )
    files = [p.name for p in (ROOT / "service").rglob("*.py") if naming.search(p.read_text())]
    assert 0 < len(files) <= 4, files


def test_no_file_is_longer_than_500_lines():
    assert [path for path in SOURCES if len(path.read_text().splitlines()) > 500] == []


def test_every_package_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {".".join(("sinclair", *path.relative_to(ROOT).parts[:-1])) for path in SOURCES}
    assert set(listed) == found


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("from sinclair.service.cli import _parser; _parser()", {"numpy", "pydantic"}),
        ("from sinclair.clients import *", {"numba", "fastapi", "scipy"}),
    ],
)
def test_help_and_the_client_load_nothing_heavy(code, unwanted):
    command = [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert not unwanted & set(loaded)
