"""Lists of warnings, and their outside form: ``warnings`` with ``warning_codes`` beside it.

Inside the service a warning is a :class:`~sinclair.dsp.diagnostics.Diagnostic`, which is a
sentence with a stable code. Messages, files and HTTP answers give two lists in the same order.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence

from ...dsp.diagnostics import Diagnostic

UNCLASSIFIED = "unclassified"
"""The code of a warning that was stored before warnings had codes, or was written by a user."""


def distinct(*groups: Iterable[Diagnostic]) -> tuple[Diagnostic, ...]:
    """Return the warnings of all the groups in order, each sentence once."""
    return tuple(dict.fromkeys(itertools.chain(*groups)))


def codes_of(warnings: Iterable[str]) -> list[str]:
    """Return ``warning_codes`` for these warnings."""
    return [one.code if isinstance(one, Diagnostic) else UNCLASSIFIED for one in warnings]


def with_codes(sentences: Sequence[str], codes: Sequence[str] | None) -> tuple[Diagnostic, ...]:
    """Rebuild warnings from their two stored lists. Older files have no ``codes``."""
    if codes is None or len(codes) != len(sentences):
        codes = [UNCLASSIFIED] * len(sentences)
    return tuple(map(Diagnostic, codes, sentences))
