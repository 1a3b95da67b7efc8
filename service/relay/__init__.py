"""Serves many radars to many viewers through a NATS broker.

A service that runs radars is a node, and publishes to the broker (``node.py``). A relay is a
read-only server that takes its streams and its answers from the nodes (``app.py``).
"""
