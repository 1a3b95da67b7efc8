"""The command ``sinclair inspect``, which says what a file holds and suggests a radar.toml for it.

``io/inspection`` reads the file and makes the report, which is a dict that ``--json`` prints as it
is. This module parses the options, and lays the report out as text.
"""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import Any

from .subcommands import Subcommands

# These keys of the report are printed with their labels, if they have a value.
_FACTS = {
    "shape": "shape",
    "band_hz": "band (Hz)",
    "frequency_hz": "frequency (Hz)",
    "simulated": "simulated",
}
_SI_PREFIXES = {"G": 1e9, "M": 1e6, "k": 1e3}  # from the largest to the smallest


def register(commands: Subcommands) -> None:
    parser = commands.add_parser(
        "inspect",
        help="say what a file holds and suggest a radar.toml",
        description="Say what a recording or an image holds, and suggest a radar.toml for it.",
    )
    parser.add_argument(
        "files", type=Path, nargs="+", metavar="FILE", help="several make one recording"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument(
        "--radar", type=Path, metavar="TOML", help="read it as this radar's frames (plain binary)"
    )
    parser.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help=". or , where a CSV is ambiguous"
    )
    parser.add_argument("--variable", metavar="NAME", help="the array to read from a .mat file")
    parser.add_argument(
        "--pairs", choices=["ri", "db", "ma"], help="an analyser's unlabelled columns"
    )
    parser.add_argument("--band", metavar="NAME", help="the band to read from an HDF5 image")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="fill a blank of the suggestion, as in carrier_hz=24e9, and try the result",
    )
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> None:
    from ..core.description import load_description
    from ..core.diagnostics import codes_of
    from ..core.file_layout import InputLayout
    from ..io.inspection import inspect_file
    from ..io.inspection.trial import complete_suggestion, try_suggestion

    description = load_description(arguments.radar) if arguments.radar else None
    keys = ("decimal", "variable", "pairs")
    given = {key: value for key in keys if (value := getattr(arguments, key))}
    layout = (description.input if description else InputLayout()).model_copy(update=given)
    report = inspect_file(arguments.files, layout, description, arguments.band)
    if report["suggested_toml"]:
        report["suggested_toml"] = complete_suggestion(
            report["suggested_toml"], given, arguments.set
        )
    if arguments.set:
        warnings = try_suggestion(arguments.files, report["suggested_toml"])
        report |= {"warnings": list(warnings), "warning_codes": codes_of(warnings)}
    print(json.dumps(report, indent=2) if arguments.json else _describe(report))


def _describe(report: dict[str, Any]) -> str:
    """Return the report as text for a terminal."""
    lines = [f"{report['file']}: {report['format']}"]
    if report["sample_rate_hz"]:
        lines.append(f"sample rate: {_format_rate(report['sample_rate_hz'])}")
    if report.get("segments", 1) > 1:
        lines.append(f"segments: {report['segments']} of {report['samples_per_segment']} samples")
    lines += [f"{label}: {report[key]}" for key, label in _FACTS.items() if report.get(key)]
    lines += ["", *_channel_table(report["channels"])]
    if sources := report.get("channel_sources"):
        mapping = ", ".join(f"{channel} <- {source}" for channel, source in sources)
        lines += ["", f"channels: {mapping}"]
    lines += [f"\nnote: {warning}" for warning in report["warnings"]]
    if report["suggested_toml"]:
        lines += ["", "A radar.toml to start from:", "", report["suggested_toml"].rstrip()]
    return "\n".join(lines)


def _format_rate(rate_hz: float) -> str:
    """Return a sample rate with its unit, such as "2 GS/s"."""
    for prefix, factor in _SI_PREFIXES.items():
        if rate_hz >= factor:
            return f"{rate_hz / factor:.9g} {prefix}S/s"
    return f"{rate_hz:.9g} S/s"


def _channel_table(channels: list[dict[str, Any]]) -> list[str]:
    """Return the lines of a table of the channels' statistics, with the numbers right-aligned."""
    rows = [["channel", "samples", "min", "max", "mean", ""], *map(_channel_row, channels)]
    name_width, *number_widths, _ = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = []
    for name, *numbers, remarks in rows:
        aligned = (text.rjust(width) for text, width in zip(numbers, number_widths, strict=True))
        lines.append("  ".join([name.ljust(name_width), *aligned, remarks]).rstrip())
    return lines


def _channel_row(channel: dict[str, Any]) -> list[str]:
    figures = [channel[key] for key in ("min", "max", "mean")]
    numbers = ["-" if figure is None else f"{figure:.6g}" for figure in figures]
    remarks = [channel["units"], "magnitude" if channel["complex"] else ""]
    for key in ("clipped", "not_finite"):
        if channel[key]:
            remarks.append(f"{channel[key]} {key.replace('_', ' ')}")
    return [channel["name"], str(channel["samples"]), *numbers, ", ".join(filter(None, remarks))]
