"""The names, units and settings in the rows above a table's data."""

from __future__ import annotations

import re
from collections.abc import Sequence

from .dialect import is_number
from .quantities import hertz_in, seconds_in, volts_in

_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d", "()[]")  # as East Asian keyboards type them
_OTHER_UNITS = re.compile(r"db\w*|deg(rees?)?|°|rad(ians?)?|[mu]?[aw]|m2?|m²|%|ampere|sequence|-")


def find_preamble(
    above: Sequence[list[str]], early: Sequence[list[str]], columns: Sequence[int]
) -> tuple[str, ...]:
    """The rows above the data and the runs of cells beside it, with tabs between the cells."""
    # One maker writes settings as two more columns of its two header rows.
    stacked = [
        f"{key}\t{value}"
        for upper, lower in zip(above[-2:-1], above[-1:], strict=False)
        for key, value in list(zip(upper, lower, strict=False))[columns[-1] + 1 :]
    ]
    beside = "\n".join(
        "\t".join("\n" if column in columns else cell for column, cell in enumerate(cells))
        for cells in early
    )
    parts = [*stacked, *map("\t".join, above), *beside.split("\n")]
    return tuple(part.strip() for part in parts if part.strip())


def _is_unit(text: str) -> bool:
    known = seconds_in(text) or hertz_in(text) or volts_in(text)
    return bool(known or _OTHER_UNITS.fullmatch(text.lower()))


def _bare(cells: Sequence[str]) -> list[str]:
    """A row of units without its brackets, or a label in its first cell."""
    return [re.sub(r"(?i)^units?\b[ :=]*", "", cell).strip("()[] ") for cell in cells]


def find_heading(
    above: Sequence[list[str]], columns: Sequence[int], spaced: bool
) -> tuple[dict[int, str], dict[int, str]]:
    """Names and units by column, from the rows just above the data."""
    names: dict[int, str] = {}
    units: dict[int, str] = {}
    rows = [row for row in above[-3:] if row]
    while rows:
        cells = rows.pop()
        cells = [cell.translate(_BRACKETS) for cell in cells]
        if spaced:  # "Time (s)" is one cell
            cells = re.findall(r"\S+(?: [(\[]\S*[)\]])?", " ".join(cells)) or [""]
        own = [cells[column] if column < len(cells) else "" for column in columns]
        bare = _bare(own)
        bracketed = any(cell.startswith(("(", "[")) and _is_unit(cell[1:-1]) for cell in own)
        if not units and any(bare) and (bracketed or all(_is_unit(cell) for cell in bare if cell)):
            units = dict(zip(columns, bare, strict=True))
            continue
        # Names may be numbers, as in "x-axis,1,2", but a setting's value is no name.
        numbers = [cell for cell in own if is_number(cell)]
        plausible = not numbers or ((units or len(own) > 2) and all(map(str.isdigit, numbers)))
        setting = cells[0].endswith(":") and (columns[0] > 0 or len(own) == 1)
        if plausible and all(own[1:]) and own[-1] and not (setting or "=" in own[-1]):
            names = {column: cell for column, cell in enumerate(cells) if cell}
            over = _bare([rows[-1][c] for c in columns if c < len(rows[-1])]) if rows else []
            if not units and len(over) == len(columns) > 1 and all(map(_is_unit, over)):
                units = dict(zip(columns, over, strict=True))
            break
        if units or len(own) < 2 or len([cell for cell in cells if cell]) > 1:
            break
    for column, name in names.items():
        found = re.fullmatch(
            r"(.*?)[\s_]*(?:[(\[]([^()\[\]]*)[)\]]|(?:\bin |/ ?)(\S+))", name[:200]
        )
        labelled = found and re.fullmatch(r"(?i)ch?\d+", found[2] or "")  # as in "X(CH1)"
        if found and labelled:
            names[column] = found[2]
        elif found and (found[2] is not None or _is_unit(found[3])):
            names[column] = found[1]
            units[column] = (found[2] or found[3] or "").strip()
    return names, units
