"""The calibration methods, one to a module, each with its formulas and its source.

Most solvers find a closed form that is exact without noise, and then refine it by least squares
with the machinery of ``calib/fitting/``. ``partial.py`` serves ``general.py``, ``plate_angles.py``
serves ``coherent.py``, and ``public_solver.py`` serves them all.
"""
