"""The parts of the product ``weather``: attenuation along the path, intervals and warnings."""
