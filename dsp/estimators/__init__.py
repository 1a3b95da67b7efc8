"""The estimators that products, campaigns and health checks share. Each of them exists once.

Where the physics needs variants, they stand in one module, whose docstring says which to use.

- :mod:`.noise_floor` finds the noise, and :mod:`.power_statistics` says what stands above it.
- :mod:`.rfi` finds the frames that another transmitter has hit.
- :mod:`.peaks` places a peak between its samples.
- :mod:`.moments` averages incoherently (multilook), and :mod:`.coherent_average` coherently.
- :mod:`.targets` detects point targets with :mod:`.cfar`, and :mod:`.point_target` measures how
  well one is imaged.

Looks are ``[look, element, cell]`` of complex64, which the kernels see as pairs of floats.
"""
