"""Stage 2 of a campaign: take the target's echo out of a step's average, and grade it."""
