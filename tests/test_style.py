"""The source keeps the rules of readability that ``tests/style.py`` can check."""

import pytest

from tests.style import CHECKS, ROOT


@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.__name__)
def test_the_source_has_no(check):
    assert [f"{path.relative_to(ROOT)}:{line}: {fault}" for path, line, fault in check()] == []
