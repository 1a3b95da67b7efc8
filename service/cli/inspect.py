"""``sinclair inspect``: what a file holds, and the start of a radar.toml for it."""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import Any

_FACTS = {
    "shape": "shape",
    "band_hz": "band (Hz)",
    "frequency_hz": "frequency (Hz)",
    "simulated": "simulated",
}


def register(commands: argparse._SubParsersAction[argparse.ArgumentParser]) -> None:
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
    lines = [f"{report['file']}: {report['format']}"]
    if rate := report["sample_rate_hz"]:
        size, unit = next(p for p in ((1e9, "G"), (1e6, "M"), (1e3, "k"), (0, "")) if rate >= p[0])
        lines.append(f"sample rate: {rate / (size or 1):.9g} {unit}S/s")
    if report.get("segments", 1) > 1:
        lines.append(f"segments: {report['segments']} of {report['samples_per_segment']} samples")
    lines += [f"{label}: {report[key]}" for key, label in _FACTS.items() if report.get(key)]
    rows = [["channel", "samples", "min", "max", "mean", ""]]
    for channel in report["channels"]:
        figures = [channel[key] for key in ("min", "max", "mean")]
        notes = [channel["units"], "magnitude" if channel["complex"] else ""]
        notes += [
            f"{channel[k]} {k.replace('_', ' ')}" for k in ("clipped", "not_finite") if channel[k]
        ]
        numbers = ["-" if figure is None else f"{figure:.6g}" for figure in figures]
        rows.append(
            [channel["name"], str(channel["samples"]), *numbers, ", ".join(filter(None, notes))]
        )
    widths = [max(len(row[column]) for row in rows) for column in range(5)]
    lines.append("")
    for name, *numbers, note in rows:
        aligned = (cell.rjust(width) for cell, width in zip(numbers, widths[1:], strict=True))
        lines.append("  ".join([name.ljust(widths[0]), *aligned, note]).rstrip())
    if sources := report.get("channel_sources"):
        lines += ["", "channels: " + ", ".join(f"{ours} <- {theirs}" for ours, theirs in sources)]
    lines += [f"\nnote: {warning}" for warning in report["warnings"]]
    if report["suggested_toml"]:
        lines += ["", "A radar.toml to start from:", "", report["suggested_toml"].rstrip()]
    return "\n".join(lines)
