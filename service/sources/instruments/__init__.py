"""Drivers for laboratory instruments and for positioners.

A vector network analyser (VNA) or an oscilloscope is read through four layers. ``link`` carries
SCPI commands and replies. ``dialects`` says which commands each maker uses. ``driver``, with its
subclasses in ``analyser`` and ``oscilloscope``, sets the instrument up and takes checked
measurements. ``source`` makes a live source of a driver, and reconnects after faults.

``rotator`` drives a positioner through Hamlib, and ``simulated`` has stand-ins for all of these.
"""
