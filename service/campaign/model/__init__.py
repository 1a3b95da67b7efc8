"""The values that pass between the stages of a campaign: steps, methods and measurements."""
