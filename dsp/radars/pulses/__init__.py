"""The pulses of a chirp radar: their stored replica, and finding them in a continuous record."""
