"""The error that ``sinclair.dsp`` raises for bad input.

The service shows this error's message to the user, and treats any other exception as a bug.
"""


class RadarInputError(ValueError):
    """A radar's description, an option or an array of samples is wrong.

    The message names the cause. Any other exception from ``sinclair.dsp`` is a bug in Sinclair.
    """
