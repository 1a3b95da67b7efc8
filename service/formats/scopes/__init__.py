"""Oscilloscopes' own files. Each reader gives a Waveform whose samples stay on disk."""
