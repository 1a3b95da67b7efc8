"""Simulated instruments that listen on loopback, for rehearsals and for the tests.

``server`` has the socket and the common SCPI commands, ``analyser``, ``oscilloscope`` and
``rotator`` are the instruments, and ``bench`` feeds them from the radar simulator. They are written
from the makers' commands, and do not read the dialects' tables, so that they can test those tables.
"""
