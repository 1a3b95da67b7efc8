"""Text as people really save it: the one place for encodings, size limits and letter case."""

from __future__ import annotations

import codecs
import json
import logging
import re
import tomllib
from pathlib import Path
from typing import Any

from ..errors import InputError

MAX_TEXT_BYTES = 256 << 20
MAX_TOML_BYTES = 4 << 20
MAX_KEY_PARTS = 16
"""Python's TOML parser takes time and memory as the square of a dotted key's length."""
MAX_JSON_VALUES = 3_400_000
MAX_JSON_LISTS = 2_400_000
"""What the largest calibration holds. Parsed, two bytes of text can take a hundred."""

# UTF-32's marks begin like UTF-16's, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
_UNPRINTABLE = re.compile(
    "[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)
# Their values are words of ours, whose case means nothing, unlike that of a path or a name.
_CHOICE_KEYS = frozenset(
    {"kind", "channels", "transmit", "states", "sweep", "first_sweep", "window", "compression"}
    | {"range_law", "mode", "first", "method", "units", "role", "state", "like", "faces", "model"}
    | {"target", "format", "sync_edge", "sync_marks", "axes", "pairs"}
)
_MAX_REPAIRS = 100
_KEY_PART = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\]|\\.)*+"|'[^']*+')[ \t]*+"""
_LONG_KEY = re.compile(rf"(?:^|[{{,\[])(?:{_KEY_PART}\.){{{MAX_KEY_PARTS}}}")

codecs.register_error(
    "sinclair-legacy",
    lambda error: (
        (error.object[error.start : error.end].decode("cp1252", "replace"), error.end)
        if isinstance(error, UnicodeDecodeError)
        else ("?", 0)
    ),
)


def detect_encoding(head: bytes) -> tuple[str, int]:
    """The Unicode encoding of text that starts with ``head``, and the length of its mark."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding, len(mark)
    even, odd = head[0:512:2], head[1:512:2]
    if odd.count(0) > 0.6 * len(odd) and even.count(0) < 0.1 * len(even):
        return "utf-16-le", 0
    if even.count(0) > 0.6 * len(even) and odd.count(0) < 0.1 * len(odd):
        return "utf-16-be", 0
    return "utf-8", 0


def decoding_errors(encoding: str) -> str:
    """The codec error handler: what is not UTF-8 is read as Windows' western code page.

    Every code page agrees on digits and keywords, so a wrong guess can only misspell a label.
    """
    return "sinclair-legacy" if encoding == "utf-8" else "replace"


def tidy(text: str, name: str, lines_before: int = 0) -> str:
    """``text`` with ``\\n`` line ends and no padding at its end; refused if it is not text."""
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    # Some instruments leave a stray byte or two after their own name.
    text = _CONTROL.sub(" ", text, count=8) if len(text) > 64 else text
    if found := _CONTROL.search(text):
        line = lines_before + text.count("\n", 0, found.start()) + 1
        raise InputError(f"{name}, line {line}: this is binary data, where text was expected")
    return text


def decode(data: bytes, name: str) -> str:
    """UTF-8, UTF-16, UTF-32 or a legacy code page as text with ``\\n`` line ends."""
    encoding, mark = detect_encoding(data)
    text = tidy(data[mark:].decode(encoding, decoding_errors(encoding)), name)
    if encoding == "utf-8" and not data.isascii():  # only now, as binary data has been refused
        _doubt_code_page(data, name)
    return text


def _doubt_code_page(data: bytes, name: str) -> None:
    """Western text seldom has three accented letters in a row; other scripts have little else."""
    for run in re.finditer(rb"[\x80-\xff]{3,}", data):
        try:
            run[0].decode()
        except UnicodeDecodeError:
            line = data.count(b"\n", 0, run.start()) + 1
            told = (
                "%s, line %d: read as Windows-1252, which may misspell it; save the file as UTF-8"
            )
            logging.getLogger("sinclair.files").warning(told, name, line)
            return


def printable(text: str) -> str:
    """``text`` with its control characters spelt out, so that no terminal or parser obeys them."""
    return _UNPRINTABLE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def locate(path: str | Path, folder: Path) -> Path:
    """Return a path that a settings file in ``folder`` names. It may start with ``~``."""
    try:
        return folder / Path(path).expanduser()
    except RuntimeError:
        raise InputError(f"{path}: the home folder that its ~ stands for is unknown") from None


def read_text(path: Path, limit_bytes: int = MAX_TEXT_BYTES) -> str:
    """A whole text file, decoded."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(limit_bytes + 1) if Path(path).stat().st_size <= limit_bytes else None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if data is None or len(data) > limit_bytes:
        raise InputError(f"{path} is over {limit_bytes >> 20} MiB, the limit for such a file")
    return decode(data, str(path))


def read_toml(path: Path) -> dict[str, Any]:
    """A TOML file, with its keys and our own keywords in lower case."""
    return parse_toml(read_text(path, MAX_TOML_BYTES), str(path))


def parse_toml(text: str, name: str) -> dict[str, Any]:
    """As :func:`read_toml`, for text that is already decoded."""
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
    """A JSON file. Keys keep their case; one given twice is refused."""
    return parse_json(read_text(path), str(path))


def parse_json(text: str, name: str) -> Any:
    """As :func:`read_json`, for text that is already decoded."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        table: dict[str, Any] = {}
        for key, value in pairs:
            if table.setdefault(key, value) is not value and table[key] != value:
                raise InputError(f"{name}: the key {key!r} is given twice")
        return table

    if text.count(",") > MAX_JSON_VALUES or text.count("[") + 2 * text.count("{") > MAX_JSON_LISTS:
        raise InputError(
            f"{name} is past the limit of {MAX_JSON_VALUES:,} values or {MAX_JSON_LISTS:,} lists"
        )
    # A title becomes blank lines, so that line numbers in messages stay true.
    title = re.match(r'(?:[^\n{}\[\]"]*\n){1,20}(?=\s*\{)', text)
    if title:
        text = "\n" * title[0].count("\n") + text[title.end() :]
    if not text.strip():
        raise InputError(f"{name} is empty")
    try:
        return json.loads(text, object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        near = text[max(0, error.pos - 12) : error.pos + 12]
        hint = "; decimals take a point" if re.search(r"\d,\d", near) else ""
        hint = "; remove the last comma" if re.search(r",\s*[]}]", near) else hint
        where = f"{name}, line {error.lineno}, column {error.colno}"
        raise InputError(f"{where}: not valid JSON: {error.msg}{hint}") from None
    except RecursionError:
        raise InputError(f"{name} is nested too deeply") from None
    except InputError:
        raise
    except ValueError:  # Python's limit on the digits of an integer
        raise InputError(f"{name} holds a number with thousands of digits") from None


def _fold_keys(table: dict[str, Any], name: str) -> dict[str, Any]:
    try:
        return dict(_fold(table, name))
    except RecursionError:
        raise InputError(f"{name} is nested too deeply") from None


def _fold(value: Any, name: str, choice: bool = False) -> Any:
    if isinstance(value, str):
        if "\0" in value:  # no path or name can hold one
            raise InputError(f"{name}: {value!r:.60} holds a NUL character")
        return value.strip().lower() if choice else value
    if isinstance(value, list):
        return [_fold(item, name, choice) for item in value]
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
    """Mend the line that ``error`` names, if it can mean one thing only; else explain."""
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)$", error)
    index = int(place[1]) - 1 if place and place[1] else len(lines) - 1
    line, cause = lines[index], error[: place.start()] if place else error
    mended = re.sub("[\xa0\u202f]", " ", re.sub("[“”„]", '"', line)).replace("\u2212", "-")
    scalar = re.fullmatch(r"(\s*[\w.-]+\s*=\s*)([^\s#;]+)\s*;?\s*(#.*)?", mended)
    if scalar and re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+", scalar[2]):
        cause = "the comma could mark decimals or thousands; write a point, or no comma"
    elif scalar and re.fullmatch(r"(?i)true|false|[-+]?\d+(,\d+)?(e[-+]?\d+)?", scalar[2]):
        mended = scalar[1] + scalar[2].lower().replace(",", ".")
    elif scalar and re.fullmatch(r"[A-Za-z][\w./-]*", scalar[2]):
        cause = f'text needs quotes, as in "{scalar[2]}"'
    elif scalar:
        mended = scalar[1] + scalar[2]
    elif _is_title(line) and not any(text.strip()[:1] not in "#" for text in lines[:index]):
        mended = ""
    if "\\" in line:
        cause += "; put a Windows path in 'single quotes'"
    if mended == line:
        raise InputError(f"{name}, line {index + 1}: {cause}: {line.strip()[:80]}")
    lines[index] = mended


def _is_title(line: str) -> bool:
    """Words, and not a setting that lost its equals sign."""
    return not re.search(r'[=\[_"]', line) and not re.fullmatch(r"\s*\w+[\s:]+[-+.\de]+\s*", line)
