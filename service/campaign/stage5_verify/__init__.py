"""Stage 5 of a campaign: judge the calibration on test targets that had no part in it."""
