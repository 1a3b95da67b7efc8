"""The type of the object to which each command's ``register`` function adds its parser.

argparse has no public name for what ``add_subparsers`` returns, so the commands share this one.
"""

import argparse
from typing import TypeAlias

# The name is quoted because the class cannot be subscripted when the program runs.
Subcommands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"
