"""Instruments on loopback, fed by the simulator.

They are written from the makers' commands and do not read the dialects' tables, which they test.
"""
