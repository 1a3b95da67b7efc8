"""The antenna positioner, and the pointing of each frame."""
