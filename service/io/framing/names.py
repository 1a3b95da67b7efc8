"""What the names of files and columns tell of their polarization."""

from __future__ import annotations

import functools
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from ....dsp.checks import ELEMENTS
from ...core.errors import InputError

_ENDS = (  # ways to say which polarization was sent (t) and which received (r)
    r"(?P<t>[hv])[\W_]?tx[\W_]?(?P<r>[hv])[\W_]?rx(?![\W_]?[hv](?![a-z]))",
    r"(?P<r>[hv])[\W_]?rx[\W_]?(?P<t>[hv])[\W_]?tx(?![\W_]?[hv](?![a-z]))",
    r"(?<![a-z])t(?P<t>[hv])[\W_]?r(?P<r>[hv])(?![a-z])",
    r"(?<![a-z])r(?P<r>[hv])[\W_]?t(?P<t>[hv])(?![a-z])",
    r"(?<![a-z])(?P<t>[hv])[\W_]?to[\W_]?(?P<r>[hv])(?![a-z])",
)
_WORDS = {
    "h": r"(rx|ch|pol)?h(pol|or|oriz|orizontal)?",
    "v": r"(rx|ch|pol)?v(pol|er|ert|ertical)?",
    "ref": r"ref(erence|erenz)?",
    "loop": r"loop(back)?",
    **{element: f"[sz]?{element}" for element in ELEMENTS},
}


def folded(name: str) -> str:
    """As ``[input] channels`` is matched: without blanks or letter case."""
    return re.sub(r"\s+", "", name).casefold()


def words(name: str) -> list[str]:
    """``runH_2`` is run and h; ``TxH_RxV`` is vh, as the received polarization comes first."""
    if ends := next(filter(None, (re.search(way, name.lower()) for way in _ENDS)), None):
        return [ends["r"] + ends["t"]]
    sent, received = (re.search(rf"(?i){end}x[\W_]?([hv])(?!(?![rt]x)[a-z])", name) for end in "tr")
    if sent and received:
        return [(received[1] + sent[1]).lower()]
    name = re.sub(r"(?<![A-Za-z])([mukµ]V|[HhVv]{2})(?![A-Za-z])", lambda m: m[0].lower(), name)
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)]


def hints(names: Sequence[str], known: Sequence[str]) -> list[set[str]]:
    """Which of the ``known`` roles each name speaks of. What all the names share tells nothing."""
    counts = [Counter(words(name)) for name in names]
    shared = functools.reduce(Counter.__and__, counts) if len(counts) > 1 else Counter()
    found = [
        {role for role in known for word in own - shared if re.fullmatch(_WORDS[role], word)}
        for own in counts
    ]
    if not all(found) and (glued := _differences(names, known)):
        return glued
    volts = sum("v" in each for each in found) + any(own["mv"] for own in counts)
    if volts > 1 and not any("h" in each for each in found):
        return [each - {"v"} for each in found]
    return found


def _differences(names: Sequence[str], known: Sequence[str]) -> list[set[str]] | None:
    """``runh`` and ``runv``, or ``H-V`` and ``V-V``: if a role is all that tells each apart."""
    plain = [re.sub(r"[\W\d_]", "", name.lower()) for name in names]
    start, end = _shared(plain), _shared([name[::-1] for name in plain])
    # What they share may be half of an element, as in hh and hv.
    for before, after in ((start, end), (max(0, start - 1), end), (start, max(0, end - 1))):
        rests = [name[before : len(name) - after] for name in plain]
        found = [{role for role in known if re.fullmatch(_WORDS[role], rest)} for rest in rests]
        if len(set(plain)) > 1 and all(found):
            return found
    return None


def _shared(names: Sequence[str]) -> int:
    """The length of the start that they all have."""
    alike = [len(set(letters)) == 1 for letters in zip(*names, strict=False)]
    return [*alike, False].index(False)


def file_labels(paths: Sequence[Path]) -> list[str]:
    """The names without suffixes, and with the folders' if they are alike."""
    stems = [path.stem for path in paths]
    if len(set(stems)) == len(stems):
        return stems
    return [f"{path.absolute().parent.name}/{path.stem}" for path in paths]


def element_of_each(paths: Sequence[Path]) -> list[str] | None:
    """If each file is named for one element."""
    found = hints(file_labels(paths), ELEMENTS)
    return [each.pop() for each in found] if all(len(each) == 1 for each in found) else None


def order_by_name(names: Sequence[str], roles: Sequence[str]) -> list[int] | None:
    """The input for each role; None if the names have nothing against the inputs' own order.

    A name is ``file:column`` or ``column``. Names that hint at an order and do not settle it are
    refused.
    """
    tiers, merged = _tiers(names, roles)
    orders = {tuple(order) for tier in tiers if (order := _settled(tier, roles, False))}
    if len(orders) == 1:
        return list(orders.pop())
    if not orders:
        if order := _settled(merged, roles, True):
            return order
        if len(names) != len(roles) or not contradicted(names, roles):
            return None
    raise InputError(
        f"the names {', '.join(names[:16])} hint at another order than the radar's "
        f"({', '.join(roles)}), but do not settle it. List them in the radar's order with "
        "channels under [input]"
    )


def contradicted(names: Sequence[str], roles: Sequence[str]) -> bool:
    """Whether an input that has a role is named for another."""
    pairs = zip(_tiers(names, roles)[1], roles, strict=True)
    return any(hinted and role not in hinted for hinted, role in pairs if role in _WORDS)


def _tiers(
    names: Sequence[str], roles: Sequence[str]
) -> tuple[list[list[set[str]]], list[set[str]]]:
    """The hints of the files' names and of the columns', and the two together."""
    known = (*ELEMENTS, "loop") if set(roles) & set(ELEMENTS) else ("h", "v", "ref")
    parts = [name.rpartition(":") for name in names]
    files, columns = (hints([part[at] for part in parts], known) for at in (0, 2))
    return [files, columns], [a | b for a, b in zip(files, columns, strict=True)]


def _settled(found: Sequence[set[str]], roles: Sequence[str], infer: bool) -> list[int] | None:
    """``infer``: one role may go to the one input that is named for none."""
    chosen: dict[str, int] = {}
    wanted = [role for role in roles if role != "unused"]
    for role in wanted:
        if len(named := [index for index, each in enumerate(found) if each == {role}]) == 1:
            chosen[role] = named[0]
    nameless = [index for index, each in enumerate(found) if not each]
    missing = [role for role in wanted if role not in chosen]
    # A lone v may be volts, and is too little to go by.
    infer = infer and len(found) == len(roles) and bool(set(chosen) - {"v"})
    if infer and len(missing) == len(nameless) == 1:
        chosen[missing.pop()] = nameless[0]
    spare = [index for index in range(len(found)) if index not in chosen.values()]
    if missing or len(spare) < len(roles) - len(wanted):
        return None
    return [chosen[role] if role in chosen else spare.pop(0) for role in roles]
