"""The machinery that every method shares. Arrays here always begin with a frequency axis."""
