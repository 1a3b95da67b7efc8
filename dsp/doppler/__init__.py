"""Velocity: Doppler spectra, the polarizer's velocity search, pulse pair and range walk.

:mod:`.base` has the methods that users call. The rest falls into four groups:

- Doppler mode for radars that measure each element on its own: :mod:`.processor`, which uses
  :mod:`.transform`, :mod:`.taper`, :mod:`.dwell`, :mod:`.detection`, :mod:`.range_walk` and
  :mod:`.kernels`.
- Doppler mode under a polarizer: :mod:`.polarizer_dwell` and :mod:`.velocity_search`.
- The moments of rain: :mod:`.lag_sums`, and then :mod:`.pulse_pair` or :mod:`.polarizer_moments`.
- The test for motion outside Doppler mode: :mod:`.pulse_pair_phase`.

An echo at the velocity ``v``, positive away, goes as ``exp(−jωm)`` over frames ``m`` that are ``T``
apart, with ``ω = 4πvT/λ``. The code calls ``ω`` ``doppler_rad``. It *folds* (aliases) past ±π.
"""
