"""One module per calibration method: a closed form, then the shared polish."""
