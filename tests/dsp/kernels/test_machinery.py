"""Windows, plans, the pool and the compiler's cache."""

import importlib.util
import json
import subprocess
import sys
import threading

import numpy as np
import pyfftw
import pytest
import scipy.signal
from numba.core import caching

from sinclair.dsp.kernels import fft, jit
from sinclair.dsp.kernels.pool import run_split
from sinclair.dsp.windows import make_window


@pytest.mark.parametrize(
    ("name", "theirs"),
    [
        ("Hann", "hann"),
        ("hamming", "hamming"),
        ("blackman", "blackman"),
        ("blackmanharris", "blackmanharris"),
        ("none", "boxcar"),
        ("kaiser 6", ("kaiser", 6)),
        ("tukey 0.2", ("tukey", 0.2)),
        ("chebyshev 60", ("chebwin", 60)),
        ("taylor 30", ("taylor", 4, 30)),
    ],
)
def test_windows_are_scipys_symmetric_ones(name, theirs):
    for length in (50, 51):
        truth = scipy.signal.get_window(theirs, length, fftbins=False)
        np.testing.assert_allclose(make_window(name, length), truth / truth.sum(), atol=1e-12)
    assert make_window(name, 2).tolist() == [0.5, 0.5]


@pytest.fixture
def fresh_planner(tmp_path, monkeypatch):
    monkeypatch.setenv("SINCLAIR_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(fft, "_estimated", set())
    wisdom = pyfftw.export_wisdom()
    pyfftw.forget_wisdom()
    yield
    pyfftw.forget_wisdom()
    pyfftw.import_wisdom(wisdom)


def transform(length):
    made = fft.Transform(fft.aligned(length, "c8"), fft.aligned(length, "c8"), "forward")
    made.source[:] = np.random.default_rng(0).standard_normal(length)
    return made


@pytest.mark.parametrize("releases", [fft._KNOWN_RELEASES, ()])
def test_a_kernel_can_execute_a_plan_with_any_pyfftw(monkeypatch, releases):
    monkeypatch.setattr(fft, "_KNOWN_RELEASES", releases)
    made = transform(48)
    jit.kernel(lambda function, plan: jit.call(function, plan))(*made.handle)
    np.testing.assert_allclose(made.target, np.fft.fft(made.source), atol=1e-4)


def test_another_process_gets_the_same_plan(tmp_path, fresh_planner):
    made = transform(360)
    made.execute()
    (cache,) = tmp_path.iterdir()
    written = cache.stat().st_mtime_ns
    script = """
import sys, numpy as np
from sinclair.dsp.kernels import fft
made = fft.Transform(fft.aligned(360, "c8"), fft.aligned(360, "c8"), "forward")
made.source[:] = np.random.default_rng(0).standard_normal(360)
made.execute()
sys.stdout.buffer.write(made.target.tobytes())
"""
    other = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert other.stdout == made.target.tobytes()
    assert cache.stat().st_mtime_ns == written


def test_pyfftws_slow_interfaces_load_only_when_used():
    script = """
import sys, sinclair.dsp, pyfftw
assert not {"dask", "scipy.fftpack", "scipy.signal"} & set(sys.modules)
assert "pyfftw.interfaces" not in sys.modules and "interfaces" not in vars(pyfftw)
assert pyfftw.interfaces.numpy_fft.fft([1, 1]).tolist() == [2, 0]
assert sys.modules["pyfftw.interfaces"].__file__
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_planning_survives_a_bad_cache_and_running_out_of_time(
    tmp_path, monkeypatch, fresh_planner
):
    transform(22)
    (cache,) = tmp_path.iterdir()
    cache.write_bytes(b'{"wisdom": \xff')
    monkeypatch.setattr(fft, "PLANNING_LIMIT_S", 1e-6)
    hurried = transform(6930)
    assert any("6930" in problem for problem in json.loads(cache.read_text())["estimated"])
    monkeypatch.setenv("SINCLAIR_CACHE_DIR", str(cache / "not a folder"))
    for made in (hurried, transform(26)):
        made.execute()
        np.testing.assert_allclose(made.target, np.fft.fft(made.source), atol=1e-3)


@pytest.mark.parametrize(
    "text", ["", "[]", '{"wisdom": 1, "estimated": []}', '{"wisdom": "", "estimated": [[]]}']
)
def test_a_cache_of_the_wrong_form_is_replaced(tmp_path, fresh_planner, text):
    transform(22)
    (cache,) = tmp_path.iterdir()
    cache.write_text(text)
    transform(22)
    assert "fftw" in json.loads(cache.read_text())["wisdom"]


def test_kernels_compile_where_no_cache_can_be_written(tmp_path, monkeypatch):
    def refuse(self):
        raise PermissionError("read-only file system")

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    (tmp_path / "plain.py").write_text("def is_nan(x):\n    return x != x\n")
    spec = importlib.util.spec_from_file_location("plain", tmp_path / "plain.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    compiled = jit.kernel(module.is_nan)
    assert [compiled(np.nan), compiled(1.0)] == [True, False]
    assert not list(tmp_path.rglob("*.nbi"))


def test_a_workspace_is_lent_to_one_user_and_then_used_again():
    with fft.workspace("test", list) as first, fft.workspace("test", list) as second:
        assert first is not second
    with fft.workspace("test", list) as third:
        assert third is first


def test_split_work_runs_side_by_side_and_its_errors_come_back():
    spans, together = [], threading.Barrier(3, timeout=60)

    def work(start, stop):
        together.wait()
        spans.append((start, stop))
        if start == 3:
            raise KeyError("from a worker")

    with pytest.raises(KeyError, match="from a worker"):
        run_split(work, 10, threads=8, least=3)
    assert sorted(spans) == [(0, 3), (3, 6), (6, 10)]


def test_a_cached_kernel_follows_a_change_in_what_it_imports(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    (package := tmp_path / "some").mkdir()
    head = "from sinclair.dsp.kernels.jit import kernel, subroutine\n"
    (package / "near.py").write_text(
        f"{head}from .far import N\n@subroutine\ndef one(): return N\n"
    )
    (package / "top.py").write_text(f"{head}from .near import one\n@kernel\ndef f(): return one()")
    for number in (1, 22):
        (package / "far.py").write_text(f"N = {number}")
        command = [sys.executable, "-c", "from some.top import f; print(f())"]
        assert int(subprocess.check_output(command, cwd=tmp_path)) == number
    assert list(package.rglob("*.nbi"))


@pytest.mark.parametrize(
    ("source", "imported"),
    [
        ("from .far import N", "inner/far.py"),
        ("from . import far", "inner/far.py"),
        ("from . import (\n    near,\n\n    far as other,\n)", "inner/far.py"),
        ("from . import N", "inner/__init__.py"),
        ("from .. import far", "far.py"),
        ("from ..inner import far", "inner/far.py"),
        ("from ..inner.near import N", "far.py"),
        ("try:\n    pass\n\nexcept OSError:\n    from .far import N", "inner/far.py"),
        ("def f():\n    pass\n\n\nfrom .far import N\n\nM = N", "inner/far.py"),
        ('from .far import N\n"""An important\n\nnote."""', "inner/far.py"),
    ],
)
def test_the_cache_key_follows_every_form_of_relative_import(tmp_path, source, imported):
    def key_after_editing(name):
        (tmp_path / name).write_text((tmp_path / name).read_text() + "\nN = 2\n")
        jit._cache_key.cache_clear()
        jit._read_module.cache_clear()
        return jit._cache_key(tmp_path / "inner/top.py")

    (tmp_path / "inner").mkdir()
    for name in ("far.py", "unrelated.py", "inner/far.py", "inner/__init__.py"):
        (tmp_path / name).write_text("N = 1\n")
    (tmp_path / "inner/near.py").write_text("from ..far import N\nfrom . import top\n")  # a cycle
    (tmp_path / "inner/top.py").write_text(source)
    first = jit._cache_key(tmp_path / "inner/top.py")
    assert key_after_editing("unrelated.py") == first
    assert key_after_editing(imported) != first
