"""FM-CW radars, with a sinusoidal polarizer or with switched polarization.

Start at ``radar.py``, whose header lists the stages of processing and the module of each.
"""
