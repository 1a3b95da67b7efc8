"""Laboratory instruments and positioners, and simulated ones to rehearse on."""
