"""Results to files, a block at a time. Each appears whole or not at all."""

from .formats import FORMATS, check_format, format_of, suffix_of, write_result
from .result import Result, Rows

__all__ = ["FORMATS", "Result", "Rows", "check_format", "format_of", "suffix_of", "write_result"]
