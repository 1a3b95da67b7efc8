"""Reads polarizations from the names of files and columns, such as run_h.csv or "TxH_RxV".

A role is what the radar takes a signal for: h, v, ref, loop, or an element such as hv, whose first
letter is the receive polarization. ``channels``, ``elements`` and ``sweeps`` use this module to put
inputs in the radar's order. Names that hint at another order without settling it are refused,
because a wrong guess would swap elements and still look right.
"""

from __future__ import annotations

import functools
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ....dsp.checks import ELEMENTS
from ...core.errors import InputError

MOST_LISTED = 16  # A message lists at most this chosen number of names, so that it stays readable.

# Ways to name the polarization that was sent (t) and the one that was received (r).
_SENT_AND_RECEIVED = (
    r"(?P<t>[hv])[\W_]?tx[\W_]?(?P<r>[hv])[\W_]?rx(?![\W_]?[hv](?![a-z]))",  # Htx_Vrx
    r"(?P<r>[hv])[\W_]?rx[\W_]?(?P<t>[hv])[\W_]?tx(?![\W_]?[hv](?![a-z]))",  # Vrx_Htx
    r"(?<![a-z])t(?P<t>[hv])[\W_]?r(?P<r>[hv])(?![a-z])",  # tH_rV
    r"(?<![a-z])r(?P<r>[hv])[\W_]?t(?P<t>[hv])(?![a-z])",  # rV_tH
    r"(?<![a-z])(?P<t>[hv])[\W_]?to[\W_]?(?P<r>[hv])(?![a-z])",  # HtoV
)
# What follows "tx" or "rx" in a name such as TxH_RxV or txhrxv, where either may come first.
_POLARIZATION_AFTER = r"[\W_]?([hv])(?!(?![rt]x)[a-z])"
# The words that stand for each role.
_ROLE_WORDS = {
    "h": r"(rx|ch|pol)?h(pol|or|oriz|orizontal)?",
    "v": r"(rx|ch|pol)?v(pol|er|ert|ertical)?",
    "ref": r"ref(erence|erenz)?",
    "loop": r"loop(back)?",
    **{element: f"[sz]?{element}" for element in ELEMENTS},
}

Hints = list[set[str]]
"""For each of some names, the roles that it speaks of."""


def fold_name(name: str) -> str:
    """Return a name without blanks or letter case, as ``[input] channels`` is matched."""
    return re.sub(r"\s+", "", name).casefold()


def split_words(name: str) -> list[str]:
    """Return a name's words in lower case, without digits: "runH_2" gives "run" and "h".

    A name that gives both polarizations becomes that one element: "TxH_RxV" gives "vh".
    """
    for pattern in _SENT_AND_RECEIVED:
        if found := re.search(pattern, name.lower()):
            return [found["r"] + found["t"]]
    sent = re.search(f"(?i)tx{_POLARIZATION_AFTER}", name)
    received = re.search(f"(?i)rx{_POLARIZATION_AFTER}", name)
    if sent and received:
        return [(received[1] + sent[1]).lower()]
    # A capital starts a new word, except in a unit such as mV or an element such as hV.
    name = re.sub(r"(?<![A-Za-z])([mukµ]V|[HhVv]{2})(?![A-Za-z])", lambda m: m[0].lower(), name)
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)]


def _roles_of(word: str, roles: Sequence[str]) -> set[str]:
    return {role for role in roles if re.fullmatch(_ROLE_WORDS[role], word)}


def find_hints(names: Sequence[str], roles: Sequence[str]) -> Hints:
    """Return which of the ``roles`` each name speaks of. A word in every name tells nothing."""
    words = [Counter(split_words(name)) for name in names]
    shared = functools.reduce(Counter.__and__, words) if len(words) > 1 else Counter()
    hints = [{role for word in each - shared for role in _roles_of(word, roles)} for each in words]
    if not all(hints) and (from_differences := _hints_from_differences(names, roles)):
        return from_differences
    return [hint - {"v"} for hint in hints] if _v_means_volts(hints, words) else hints


def _v_means_volts(hints: Hints, words: Sequence[Counter[str]]) -> bool:
    """Return whether no name has an h, while several have a v, or one has a v and one has mV."""
    if any("h" in hint for hint in hints):
        return False
    with_v = sum("v" in hint for hint in hints)
    return with_v > 1 or (with_v == 1 and any("mv" in each for each in words))


def _hints_from_differences(names: Sequence[str], roles: Sequence[str]) -> Hints | None:
    """Return the hints of names that differ only in a role: runh and runv, or H-V and V-V."""
    letters = [re.sub(r"[\W\d_]", "", name.lower()) for name in names]
    if len(set(letters)) <= 1:
        return None
    prefix = _common_prefix_length(letters)
    suffix = _common_prefix_length([name[::-1] for name in letters])
    # The shared part may include half of an element, as hh and hv share an h.
    for head, tail in (prefix, suffix), (max(0, prefix - 1), suffix), (prefix, max(0, suffix - 1)):
        hints = [_roles_of(name[head : len(name) - tail], roles) for name in letters]
        if all(hints):
            return hints
    return None


def _common_prefix_length(names: Sequence[str]) -> int:
    for index, letters in enumerate(zip(*names, strict=False)):
        if len(set(letters)) > 1:
            return index
    return min(map(len, names))


def file_labels(paths: Sequence[Path]) -> list[str]:
    """Return the files' names without suffixes. If any repeats, each gets its folder's name too."""
    stems = [path.stem for path in paths]
    if len(set(stems)) == len(stems):
        return stems
    return [f"{path.absolute().parent.name}/{path.stem}" for path in paths]


def element_of_each(paths: Sequence[Path]) -> list[str] | None:
    """Return the element that each file is named for, or None unless each is named for one."""
    hints = find_hints(file_labels(paths), ELEMENTS)
    return [hint.pop() for hint in hints] if all(len(hint) == 1 for hint in hints) else None


class _InputHints(NamedTuple):
    """The hints in inputs' names of the form "file:column", kept apart for the two halves."""

    files: Hints
    columns: Hints

    @classmethod
    def of(cls, names: Sequence[str], roles: Sequence[str]) -> _InputHints:
        known = (*ELEMENTS, "loop") if set(roles) & set(ELEMENTS) else ("h", "v", "ref")
        parts = [name.rpartition(":") for name in names]
        return cls(
            files=find_hints([file for file, _, _ in parts], known),
            columns=find_hints([column for _, _, column in parts], known),
        )

    @property
    def merged(self) -> Hints:
        return [file | column for file, column in zip(self.files, self.columns, strict=True)]


def order_by_name(names: Sequence[str], roles: Sequence[str]) -> list[int] | None:
    """Return the index of the input for each role. A name is "file:column" or "column".

    The result is None if the names have nothing against the order in which the inputs come. Names
    that hint at another order without settling it are refused.
    """
    hints = _InputHints.of(names, roles)
    by_files = _assign_roles(hints.files, roles, by_elimination=False)
    by_columns = _assign_roles(hints.columns, roles, by_elimination=False)
    disagree = by_files and by_columns and by_files != by_columns
    if not disagree:
        order = by_files or by_columns or _assign_roles(hints.merged, roles, by_elimination=True)
        if order:
            return order
        if len(names) != len(roles) or not names_contradict(names, roles):
            return None
    raise InputError(
        f"the names {', '.join(names[:MOST_LISTED])} hint at another order than the radar's "
        f"({', '.join(roles)}), but do not settle it. List them in the radar's order with "
        "channels under [input]"
    )


def names_contradict(names: Sequence[str], roles: Sequence[str]) -> bool:
    """Return whether any input is named for another role than the one at its place."""
    pairs = zip(_InputHints.of(names, roles).merged, roles, strict=True)
    return any(hint and role not in hint for hint, role in pairs if role in _ROLE_WORDS)


def _assign_roles(hints: Hints, roles: Sequence[str], by_elimination: bool) -> list[int] | None:
    """Return the input for each role, or None unless the hints settle them all.

    With ``by_elimination``, one last role may go to the one input that is named for no role.
    """
    wanted = [role for role in roles if role != "unused"]
    chosen = {role: hints.index({role}) for role in wanted if hints.count({role}) == 1}
    missing = [role for role in wanted if role not in chosen]
    if by_elimination and len(hints) == len(roles) and _can_eliminate(hints, chosen, missing):
        chosen[missing.pop()] = hints.index(set())
    spare = [index for index in range(len(hints)) if index not in chosen.values()]
    if missing or len(spare) < len(roles) - len(wanted):
        return None
    return [chosen[role] if role in chosen else spare.pop(0) for role in roles]


def _can_eliminate(hints: Hints, chosen: dict[str, int], missing: Sequence[str]) -> bool:
    """Return whether just one role and one input without a hint are left over."""
    has_evidence = bool(set(chosen) - {"v"})  # A lone v may mean volts, so it is not enough.
    return has_evidence and len(missing) == 1 and hints.count(set()) == 1
