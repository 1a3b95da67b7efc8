"""FM-CW radars, with a sinusoidal polarizer or with switched polarization."""
