"""``make bench`` runs every benchmark; ``make bench ARGS="chirp service"`` runs those."""

import subprocess
import sys
from pathlib import Path

known = sorted(
    path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*.py")
)
if unknown := set(sys.argv[1:]) - set(known):
    sys.exit(f"no benchmark is named {min(unknown)}; there are: {', '.join(known)}")
failed = False
for name in sys.argv[1:] or known:
    print(f"\n== {name}", flush=True)
    # A process each, so that none inherits another's heap or threads.
    failed |= subprocess.run([sys.executable, "-m", f"{__package__}.bench_{name}"]).returncode != 0
sys.exit(failed)
