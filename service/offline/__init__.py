"""Recordings and images to files: what ``sinclair process`` does."""

from .runner import process, process_many
from .summary import Summary

__all__ = ["Summary", "process", "process_many"]
