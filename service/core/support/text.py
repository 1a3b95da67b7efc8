"""Reads text, TOML and JSON as people and instruments really save them.

Every settings file and text format is decoded here, so this is the one place that knows about
encodings, line ends, size limits and letter case. A slip in a TOML file that can have only one
meaning, such as a decimal comma or curly quotes, is repaired in memory. Any other mistake raises an
:class:`InputError` that names the file and, where it can, the line.
"""

from __future__ import annotations

import codecs
import json
import logging
import re
import tomllib
from pathlib import Path
from typing import Any

from ..errors import InputError

# Chosen limits on files that are read whole, so that a wrong file cannot exhaust the memory. TOML
# holds only settings, while other text may hold data.
MAX_TEXT_BYTES = 256 << 20
MAX_TOML_BYTES = 4 << 20
# Python's TOML parser takes time and memory as the square of the number of parts in a dotted key.
# The limit is chosen to be far more than any real key has.
MAX_KEY_PARTS = 16
# These limits leave room for the largest calibration, which a test checks. The size of the text is
# no guide to the memory that it needs, since two bytes of JSON can take a hundred once parsed.
MAX_JSON_VALUES = 3_400_000
MAX_JSON_LISTS = 2_400_000

# Latin text in UTF-16 has a zero in every other byte. Text without a byte-order mark is taken as
# UTF-16 if, in its first bytes, the share of zeros is high on one side and low on the other. The
# shares are chosen values, which allow for some characters of other scripts.
_SNIFFED_BYTES = 512
_MANY_ZEROS, _FEW_ZEROS = 0.6, 0.1
# Some instruments leave a stray control byte or two after their own name. A few are forgiven in
# text that is long enough to show that it is not binary data. Both numbers are chosen values.
_MOST_STRAY_BYTES = 8
_SHORT_TEXT_CHARACTERS = 64
# Each repair parses the whole TOML file again, so a chosen limit bounds the time.
_MAX_REPAIRS = 100
# A hint about a JSON error is looked for within this many characters on each side of the error.
_HINT_CHARACTERS = 12

# UTF-32's little-endian mark begins like UTF-16's, so UTF-32 is tried first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
# The control characters that text does not hold: all but white space, Ctrl-Z and Escape.
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
# Control characters, overrides of the direction of writing, surrogates and non-characters.
_UNPRINTABLE = re.compile(
    "[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)
# The values of these keys are Sinclair's own keywords, so their letter case is ignored. The case of
# any other value, such as a path or a name, is kept.
_CHOICE_KEYS = frozenset(
    {"kind", "channels", "transmit", "states", "sweep", "first_sweep", "window", "compression"}
    | {"range_law", "mode", "first", "method", "units", "role", "state", "like", "faces", "model"}
    | {"target", "format", "sync_edge", "sync_marks", "axes", "pairs"}
)
# One part of a dotted TOML key, bare or quoted, and a key that has too many parts.
_KEY_PART = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\]|\\.)*+"|'[^']*+')[ \t]*+"""
_LONG_KEY = re.compile(rf"(?:^|[{{,\[])(?:{_KEY_PART}\.){{{MAX_KEY_PARTS}}}")
# Up to 20 lines with no JSON punctuation, before the opening brace.
_JSON_TITLE = re.compile(r'(?:[^\n{}\[\]"]*\n){1,20}(?=\s*\{)')
# A TOML line of the form "key = value", whose value is one word, perhaps with a semicolon after it.
_SCALAR_LINE = re.compile(r"(\s*[\w.-]+\s*=\s*)([^\s#;]+)\s*;?\s*(#.*)?")

# This error handler decodes bytes that are not UTF-8 as Windows-1252.
codecs.register_error(
    "sinclair-legacy",
    lambda error: (
        (error.object[error.start : error.end].decode("cp1252", "replace"), error.end)
        if isinstance(error, UnicodeDecodeError)
        else ("?", 0)
    ),
)


def detect_encoding(head: bytes) -> tuple[str, int]:
    """Return the encoding of text that starts with ``head``, and its byte-order mark's length."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding, len(mark)
    even, odd = head[0:_SNIFFED_BYTES:2], head[1:_SNIFFED_BYTES:2]
    if odd.count(0) > _MANY_ZEROS * len(odd) and even.count(0) < _FEW_ZEROS * len(even):
        return "utf-16-le", 0
    if even.count(0) > _MANY_ZEROS * len(even) and odd.count(0) < _FEW_ZEROS * len(odd):
        return "utf-16-be", 0
    return "utf-8", 0


def decoding_errors(encoding: str) -> str:
    """Return the name of the codec error handler to use with ``encoding``.

    Bytes that are not valid UTF-8 are read as Windows-1252. Every code page agrees on digits and
    keywords, so a wrong guess can only misspell a label.
    """
    return "sinclair-legacy" if encoding == "utf-8" else "replace"


def tidy(text: str, name: str, lines_before: int = 0) -> str:
    """Return ``text`` with ``\\n`` line ends and no padding at its end. Refuse binary data.

    An error calls the file ``name``, and counts lines as if ``lines_before`` came before the text.
    """
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    if len(text) > _SHORT_TEXT_CHARACTERS:
        text = _CONTROL.sub(" ", text, count=_MOST_STRAY_BYTES)
    if found := _CONTROL.search(text):
        line = lines_before + text.count("\n", 0, found.start()) + 1
        raise InputError(f"{name}, line {line}: this is binary data, where text was expected")
    return text


def decode(data: bytes, name: str) -> str:
    """Return UTF-8, UTF-16, UTF-32 or Windows-1252 bytes as text with ``\\n`` line ends."""
    encoding, mark = detect_encoding(data)
    text = tidy(data[mark:].decode(encoding, decoding_errors(encoding)), name)
    if encoding == "utf-8" and not data.isascii():  # tidy has refused binary data by here
        _warn_of_wrong_code_page(data, name)
    return text


def _warn_of_wrong_code_page(data: bytes, name: str) -> None:
    """Log a warning if bytes that were read as Windows-1252 seem to be in another script.

    Western text seldom has three accented letters in a row, while other scripts have little else.
    """
    for run in re.finditer(rb"[\x80-\xff]{3,}", data):
        try:
            run[0].decode()
        except UnicodeDecodeError:
            line = data.count(b"\n", 0, run.start()) + 1
            message = (
                "%s, line %d: read as Windows-1252, which may misspell it; save the file as UTF-8"
            )
            logging.getLogger("sinclair.files").warning(message, name, line)
            return


def printable(text: str) -> str:
    """Return ``text`` with control characters spelt out, so that no terminal obeys them."""
    return _UNPRINTABLE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def locate(path: str | Path, folder: Path) -> Path:
    """Return a path that a settings file in ``folder`` names. It may start with ``~``."""
    try:
        return folder / Path(path).expanduser()
    except RuntimeError:
        raise InputError(f"{path}: the home folder that its ~ stands for is unknown") from None


def read_text(path: Path, limit_bytes: int = MAX_TEXT_BYTES) -> str:
    """Read and decode a whole text file. Refuse one that is larger than ``limit_bytes``."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(limit_bytes + 1) if Path(path).stat().st_size <= limit_bytes else None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if data is None or len(data) > limit_bytes:
        raise InputError(f"{path} is over {limit_bytes >> 20} MiB, the limit for such a file")
    return decode(data, str(path))


def read_toml(path: Path) -> dict[str, Any]:
    """Read a TOML file, with its keys and Sinclair's own keywords put in lower case."""
    return parse_toml(read_text(path, MAX_TOML_BYTES), str(path))


def parse_toml(text: str, name: str) -> dict[str, Any]:
    """Parse decoded text as :func:`read_toml` does. Errors call the text ``name``."""
    lines = text.split("\n")
    for number, line in enumerate(lines, 1):
        if line.count(".") >= MAX_KEY_PARTS and _LONG_KEY.search(line):
            raise InputError(f"{name}, line {number}: a key has over {MAX_KEY_PARTS} dotted parts")
    for _ in range(_MAX_REPAIRS):
        try:
            table = tomllib.loads("\n".join(lines))
        except tomllib.TOMLDecodeError as error:
            _repair(lines, str(error), name)
        except RecursionError:
            raise InputError(f"{name} is nested too deeply") from None
        except ValueError:  # Python's limit on the digits of an integer
            raise InputError(f"{name} holds a number with thousands of digits") from None
        else:
            return _fold_keys(table, name)
    raise InputError(f"{name} is not TOML: more than {_MAX_REPAIRS} of its lines are malformed")


def read_json(path: Path) -> Any:
    """Read a JSON file. Keys keep their case, and a key with two different values is refused."""
    return parse_json(read_text(path), str(path))


def parse_json(text: str, name: str) -> Any:
    """Parse decoded text as :func:`read_json` does. Errors call the text ``name``."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        table: dict[str, Any] = {}
        for key, value in pairs:
            if table.setdefault(key, value) is not value and table[key] != value:
                raise InputError(f"{name}: the key {key!r} is given twice")
        return table

    _refuse_huge_json(text, name)
    text = _without_title(text)
    if not text.strip():
        raise InputError(f"{name} is empty")
    try:
        return json.loads(text, object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        hint = _json_hint(text, error.pos)
        where = f"{name}, line {error.lineno}, column {error.colno}"
        raise InputError(f"{where}: not valid JSON: {error.msg}{hint}") from None
    except RecursionError:
        raise InputError(f"{name} is nested too deeply") from None
    except InputError:
        raise
    except ValueError:  # Python's limit on the digits of an integer
        raise InputError(f"{name} holds a number with thousands of digits") from None


def _refuse_huge_json(text: str, name: str) -> None:
    """Refuse text that would take too much memory to parse, judging by its punctuation."""
    lists = text.count("[") + 2 * text.count("{")  # an object counts as two lists
    if text.count(",") > MAX_JSON_VALUES or lists > MAX_JSON_LISTS:
        raise InputError(
            f"{name} is past the limit of {MAX_JSON_VALUES:,} values or {MAX_JSON_LISTS:,} lists"
        )


def _without_title(text: str) -> str:
    """Return JSON with blank lines in place of a title, so that line numbers stay true."""
    if (title := _JSON_TITLE.match(text)) is None:
        return text
    return "\n" * title[0].count("\n") + text[title.end() :]


def _json_hint(text: str, position: int) -> str:
    """Return a clause that names the likely mistake near ``position``, or else empty text."""
    near = text[max(0, position - _HINT_CHARACTERS) : position + _HINT_CHARACTERS]
    if re.search(r",\s*[]}]", near):
        return "; remove the last comma"
    if re.search(r"\d,\d", near):
        return "; decimals take a point"
    return ""


def _fold_keys(table: dict[str, Any], name: str) -> dict[str, Any]:
    """Return a TOML table with its keys and Sinclair's own keywords in lower case."""
    try:
        return dict(_fold(table, name))
    except RecursionError:
        raise InputError(f"{name} is nested too deeply") from None


def _fold(value: Any, name: str, is_keyword: bool = False) -> Any:
    """Do the work of :func:`_fold_keys` for one value, and for everything nested in it."""
    if isinstance(value, str):
        if "\0" in value:  # no path or name can hold one
            raise InputError(f"{name}: {value!r:.60} holds a NUL character")
        return value.strip().lower() if is_keyword else value
    if isinstance(value, list):
        return [_fold(item, name, is_keyword) for item in value]
    if not isinstance(value, dict):
        return value
    table = {}
    for key, item in value.items():
        lower = key.strip().lower()
        if lower in table:
            raise InputError(f"{name}: the key {lower} is given twice, in different letter case")
        table[lower] = _fold(item, name, lower in _CHOICE_KEYS)
    return table


def _repair(lines: list[str], error: str, name: str) -> None:
    """Repair the line that tomllib's ``error`` names, if that line can have only one meaning.

    Otherwise raise an :class:`InputError` that explains what is wrong with the line.
    """
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)$", error)
    index = int(place[1]) - 1 if place and place[1] else len(lines) - 1
    line = lines[index]
    cause = error[: place.start()] if place else error
    # Word processors put in no-break spaces, curly quotes and a true minus sign.
    repaired = re.sub("[\xa0\u202f]", " ", re.sub("[“”„]", '"', line)).replace("\u2212", "-")
    if scalar := _SCALAR_LINE.fullmatch(repaired):
        if (ambiguity := _ambiguity(scalar[2])) is None:
            repaired = scalar[1] + _as_toml_value(scalar[2])
        else:
            cause = ambiguity
    elif _is_title(line) and all(_is_blank_or_comment(above) for above in lines[:index]):
        repaired = ""
    if "\\" in line:
        cause += "; put a Windows path in 'single quotes'"
    if repaired == line:
        raise InputError(f"{name}, line {index + 1}: {cause}: {line.strip()[:80]}")
    lines[index] = repaired


def _ambiguity(value: str) -> str | None:
    """Return why a one-word value cannot safely be repaired, or None if it can."""
    if re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+", value):
        return "the comma could mark decimals or thousands; write a point, or no comma"
    if re.fullmatch(r"[A-Za-z][\w./-]*", value) and not re.fullmatch("(?i)true|false", value):
        return f'text needs quotes, as in "{value}"'
    return None


def _as_toml_value(value: str) -> str:
    """Return a boolean in lower case, a number with a decimal point, or else the value as it is."""
    if re.fullmatch(r"(?i)true|false|[-+]?\d+(,\d+)?(e[-+]?\d+)?", value):
        return value.lower().replace(",", ".")
    return value


def _is_blank_or_comment(line: str) -> bool:
    return line.strip()[:1] in ("", "#")


def _is_title(line: str) -> bool:
    """Return whether a line is plain words, and not a setting that has lost its equals sign."""
    return not re.search(r'[=\[_"]', line) and not re.fullmatch(r"\s*\w+[\s:]+[-+.\de]+\s*", line)
