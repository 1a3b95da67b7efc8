"""A watched folder into which an instrument saves its files."""
