"""Stage 1 of a campaign: reduce one step's raw frames to an average of bounded size."""
