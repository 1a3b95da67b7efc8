"""Stage 3 of a campaign: estimate the cable delays and the range offset from all the steps."""
