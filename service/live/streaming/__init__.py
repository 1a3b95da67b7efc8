"""Products on their way to websocket clients."""
