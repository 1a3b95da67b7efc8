"""The type of every warning that travels with a result.

Radars, products and campaigns make these warnings. A result gives their sentences as ``warnings``
and their codes as ``warning_codes``.
"""

from __future__ import annotations

from typing import Self


class Diagnostic(str):
    """A warning: a sentence for people, with a stable ``code`` for programs.

    A diagnostic is a string, so the public ``warnings`` stay lists of sentences. The wording may
    improve from one release to the next, but a code never changes. docs/warnings.md lists them all.
    """

    code: str

    def __new__(cls, code: str, sentence: str) -> Self:
        diagnostic = super().__new__(cls, sentence)
        diagnostic.code = code
        return diagnostic

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)

    def reworded(self, sentence: str) -> Diagnostic:
        """Return the same warning in other words, such as with a file's name in front."""
        return Diagnostic(self.code, sentence)
