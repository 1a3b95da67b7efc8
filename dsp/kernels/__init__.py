"""The compiled core: numba set-up, SIMD vectors, FFTW plans and the loop over frames."""
