"""Incoherent (multilook) averaging: single looks, their sums, and noise subtraction."""
