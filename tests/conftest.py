import gc
import os
import warnings
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of other people's recordings, which is not part of the project."""
    folder = os.environ.get("SINCLAIR_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set SINCLAIR_TEST_DATA to the folder of real recordings")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def real_cases(real_data):
    """Beside it, the folder of other people's radars and files whose right values are known."""
    return real_data.parent / "cases"


@pytest.fixture(scope="module", autouse=True)
def _forget_earlier_tests_garbage(request):
    """Where warnings are errors, a socket that an earlier test left open must not fail this one.

    Its ResourceWarning would come whenever the garbage collector next runs.
    """
    if request.node.get_closest_marker("filterwarnings"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ResourceWarning)
            gc.collect()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"nothing may be skipped in CI: {report.longrepr}"
    return report
