"""``python -m sinclair.service`` is the ``sinclair`` command."""

import sys

from .cli import main

sys.exit(main())
