"""Compare the working tree's results with those of any commit.

    python -m tests.compare 8b42310 [--keep FOLDER] [--only WORD ...]

The commit makes the input recordings. Both versions then run the same workload through the public
interface: every product of every radar in every mode, the example campaigns, live streams and the
archive. The exit status is 1 if a number or a field has changed or gone. New fields are allowed.
"""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from .differences import compare_folders

ROOT = Path(__file__).resolve().parents[2]


def export(commit, folder):
    """Unpack the commit's files into ``folder``, unless an earlier run has done so."""
    if not folder.exists():
        archive = subprocess.run(
            ["git", "archive", commit], cwd=ROOT, capture_output=True, check=True
        )
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="tar")


def run(module, tree, *arguments):
    """Run one of this package's modules with the Sinclair in ``tree``."""
    # .typing/sinclair links to the tree's four packages, and comes before any installed copy.
    environment = os.environ | {"PYTHONPATH": str(tree / ".typing"), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-m", f"{__package__}.{module}", *map(str, arguments)]
    subprocess.run(command, cwd=ROOT, env=environment, check=True)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("commit")
    parser.add_argument("--keep", type=Path, help="keep the commit's results here, for reuse")
    parser.add_argument("--only", nargs="+", default=[], help="cases whose names hold any of these")
    parser.add_argument("--tolerance", type=float, default=1e-6, help="relative to an array's peak")
    options = parser.parse_args()
    commit = subprocess.run(
        ["git", "rev-parse", "--short=12", options.commit],
        cwd=ROOT, capture_output=True, text=True, check=True,
    ).stdout.strip()  # fmt: skip

    with tempfile.TemporaryDirectory() as scratch:
        kept = (options.keep or Path(scratch)).resolve() / commit
        tree, inputs, before = kept / "tree", kept / "inputs", kept / "outputs"
        after = Path(scratch, "outputs")
        export(commit, tree)
        run("inputs", tree, inputs, tree / "docs" / "examples")
        run("workload", tree, inputs, before, *options.only)
        run("workload", ROOT, inputs, after, *options.only)
        changed = compare_folders(before, after, options.tolerance)
        cases = len(list(after.glob("*.json")))
    for case, differences in changed.items():
        print(case, *differences, sep="\n    ")
    print(f"{len(changed)} of {cases} cases differ from {commit}")
    return bool(changed)


sys.exit(main())
