"""``sinclair verify``."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

_MOST_LISTED = 20


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "verify",
        help="check a recording for damage, and salvage it",
        description="Check each frame of a recording that Sinclair made against its checksum. "
        "The recording is never changed. The exit status is 1 if it is damaged or incomplete.",
    )
    parser.add_argument("recording", type=Path, help="a .sigmf-meta file or a .sigmf archive")
    parser.add_argument(
        "--salvage", type=Path, metavar="NEW", help="copy the sound frames to this recording"
    )
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> int:
    from ..core.support.text import printable
    from ..io.sigmf.salvage import verify

    verdict = verify(arguments.recording, arguments.salvage)
    damaged = sum(map(len, verdict.damaged))
    lines = [f"{arguments.recording}: {verdict.intact_frames} sound frames, {damaged} damaged"]
    for run in verdict.damaged[:_MOST_LISTED]:
        which = f"frame {run[0]}" if len(run) == 1 else f"frames {run[0]} to {run[-1]}"
        lines.append(f"  damaged: {which}")
    if (more := len(verdict.damaged) - _MOST_LISTED) > 0:
        lines.append(f"  and in {more} more places")
    lines += [f"  {fault}" for fault in verdict.faults]
    if arguments.salvage:
        lines.append(f"Copied the {verdict.intact_frames} sound frames to {arguments.salvage}")
    print(printable("\n".join(lines)))
    return int(bool(damaged or verdict.faults))
