"""Many radars and many viewers, through NATS: a radar's node publishes, and relays serve."""
