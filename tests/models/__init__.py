"""Forward models: the truth that the tests hold Sinclair to, written from the physics alone.

No module here imports Sinclair, and ``test_structure.py`` holds them to that. A model that takes a
``radar`` reads the description that a test hands it, and its header lists the attributes that it
reads. Code that builds Sinclair's objects, or runs them, stays beside the tests that use it.

=====================  ==========================================================================
``physics``            The speed of light, phasors, complex noise, rotations and error measures.
``targets``            Scattering matrices of spheres, corners, wires and surfaces.
``distortion``         ``Z = R S T`` for the calibration solvers, with wave plates and covariances.
``chirp``              A chirp radar's pulses, and a float64 reference processor.
``fmcw``               An FM-CW radar's beat signal, and a float64 reference processor.
``fmcw_faults``        An FM-CW radar with a nonlinear sweep or a polarizer that is off.
``moving_points``      Moving points before each kind of radar, for Doppler processing.
``calibration_range``  Calibration targets before a radar with cross-talk, cables and clutter.
``rain``               Rain that fades and attenuates, before a stepped radar.
``tower``              A VNA on a tower that looks down at rough ground.
``wideband``           A 2 to 10 GHz VNA whose beam goes as 1/f, with coupling, over ground.
``surfaces``           Ground, snow, crops and walls under any beam, with posts and coupling.
``drift``              Channels that drift with the temperature, and a site with a fixed reflector.
``month``              A VNA on a tower through a month of drift and snowfall.
``numbered_frames``    VNA frames whose level tells their number, for following data end to end.
``trial_radars``       Five radars with random hardware, for the field trial in ``tests/trial``.
``trial_site``         The field trial's targets, ground, mast and operator, with their faults.
=====================  ==========================================================================

The conventions are Sinclair's. A scattering matrix is ``[receive, transmit]`` in the order (h, v),
its unit is the metre, and a radar cross section (RCS) is ``4π |S|²``. An echo from the range ``r``
has the phase ``exp(-4πi f r / c)``.
"""
