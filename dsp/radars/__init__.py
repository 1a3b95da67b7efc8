"""Each kind of radar: its description, and the processor for its raw frames."""
