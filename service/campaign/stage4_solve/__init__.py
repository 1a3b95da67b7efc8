"""Stage 4 of a campaign: solve for the distortion, with a solver from ``sinclair.calib``."""
