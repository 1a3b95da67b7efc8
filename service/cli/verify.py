"""The command ``sinclair verify``, which checks a SigMF recording for damage.

``io/sigmf/salvage.py`` compares the frames with their checksums, and can copy the intact ones to a
new recording. This module prints what it found, and returns 1 if anything is wrong.
"""

from __future__ import annotations

import argparse
from pathlib import Path

from .subcommands import Subcommands

# So many damaged stretches are listed, and the rest are counted. It is chosen to fit on one screen.
_MOST_LISTED = 20


def register(commands: Subcommands) -> None:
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
    for frames in verdict.damaged[:_MOST_LISTED]:
        which = f"frame {frames[0]}" if len(frames) == 1 else f"frames {frames[0]} to {frames[-1]}"
        lines.append(f"  damaged: {which}")
    if (more := len(verdict.damaged) - _MOST_LISTED) > 0:
        lines.append(f"  and in {more} more places")
    lines += [f"  {fault}" for fault in verdict.faults]
    if arguments.salvage:
        lines.append(f"Copied the {verdict.intact_frames} sound frames to {arguments.salvage}")
    print(printable("\n".join(lines)))
    return 1 if damaged or verdict.faults else 0
