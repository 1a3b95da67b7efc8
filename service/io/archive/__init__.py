"""Products kept for a season: how their rows are made, stored and found again."""
