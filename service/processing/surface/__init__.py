"""Finds a surface's footprint in each row of ``sigma0``, and the area that it stands for.

:mod:`.footprint` takes one row through these steps:

1. :mod:`.profile` gives the power in each cell where the surface may lie, and how that power fades.
2. :mod:`.echo_search` picks the surface's echo from among the others.
3. :mod:`.false_echoes` finds what lies within that echo but is no part of the surface.
4. :mod:`.geometry` fits the height and the incidence, with the model in :mod:`.flat_ground`.

:mod:`.per_area` carries a per-area calibration over to another geometry, and :mod:`.cross_pol`
takes out the cross-pol that a wide beam makes. The warnings are in :mod:`.surface_warnings`.
"""
