"""Samples from an SDR, through GNU Radio's ZeroMQ sinks."""
