"""The type of a solver's warnings: a sentence with a stable code.

``calib`` may not import ``dsp``, so it has this counterpart of ``dsp.diagnostics.Diagnostic``.
"""

from __future__ import annotations

from typing import Self

UNCLASSIFIED = "unclassified"
"""The code of a warning that was stored without one, or was written by a user."""


class CalibrationDiagnostic(str):
    """A warning about a solution: a sentence for people, with a stable ``code`` for programs.

    The class derives from ``str``, so that ``Solution.warnings`` is a tuple of sentences.
    docs/warnings.md lists every code.
    """

    code: str

    def __new__(cls, code: str, sentence: str) -> Self:
        diagnostic = super().__new__(cls, sentence)
        diagnostic.code = code
        return diagnostic

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)
