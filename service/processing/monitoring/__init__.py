"""What follows a radar and its scene over time: housekeeping, reciprocity and coherence."""
