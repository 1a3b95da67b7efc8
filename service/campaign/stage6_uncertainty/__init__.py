"""Stage 6 of a campaign: the calibration's uncertainty, its warnings and its notes."""
