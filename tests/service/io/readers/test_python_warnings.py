"""Readers run on worker threads, so they must neither warn nor touch the process's filters."""

import threading
import warnings

import numpy as np
import pytest
import scipy.io
import skrf.io.touchstone

from sinclair.service.core.file_layout import InputLayout
from sinclair.service.io.readers import READERS

from ..makers import codes, read_waveform, values

pytestmark = pytest.mark.filterwarnings("error")


def python_2_npy(path):
    np.save(path, codes(100, 2))
    path.write_bytes(path.read_bytes().replace(b"(100, 2), }  ", b"(100L, 2L), }"))


def touchstone_with_nothing_in_db(path):
    path.write_text("# GHz S DB R 50\n1 -inf 0\n2 nan nan\n3 9999 0\n")


def matlab_with_complex_and_integer_variables(path):
    scipy.io.savemat(path, {"raw": codes(100), "pulse": np.array([1j, complex(0, np.inf)])})


@pytest.mark.parametrize(
    ("name", "make", "library", "parser"),
    [
        ("npy", python_2_npy, np.lib.format, "read_array_header_1_0"),
        ("touchstone", touchstone_with_nothing_in_db, skrf.io.touchstone, "Touchstone"),
        ("mat", matlab_with_complex_and_integer_variables, scipy.io, "loadmat"),
    ],
)
def test_two_threads_leave_the_filters_alone(tmp_path, monkeypatch, name, make, library, parser):
    make(path := tmp_path / f"a.{name}".replace("touchstone", "s1p"))
    before, during, contents = list(warnings.filters), [], []
    both_inside, parse = threading.Barrier(2, timeout=60), getattr(library, parser)

    def parse_together(*arguments, **options):
        both_inside.wait()
        during.append(list(warnings.filters))
        return parse(*arguments, **options)

    monkeypatch.setattr(library, parser, parse_together)
    threads = [
        threading.Thread(target=lambda: contents.append(READERS[name].read(path, InputLayout())))
        for _ in range(2)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(contents) == 2 and len(during) >= 2
    assert all(filters == before for filters in (*during, warnings.filters))


def test_a_struct_of_integers_and_complex_numbers_reads_without_a_warning(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"run": {"raw": codes(100), "pulse": np.array([1j, 2])}})
    assert values(read_waveform(tmp_path / "a.mat"))[0].tolist() == codes(100).tolist()
    assert values(read_waveform(tmp_path / "a.mat", variable="run.pulse"))[0].tolist() == [1j, 2]
