"""Lets ``python -m sinclair.service`` run the ``sinclair`` command."""

import sys

from .cli import main

sys.exit(main())
