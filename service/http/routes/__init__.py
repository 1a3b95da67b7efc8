"""The HTTP routes, one subject to a module. A plain ``def`` runs off the event loop."""
