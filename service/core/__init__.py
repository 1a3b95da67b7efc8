"""The types that every other part of the service shares.

A ``description`` says what a radar is, and a ``setup`` how its ``frames`` are processed. A
``request`` asks for a product, whose rows come back as a ``result`` with their ``provenance``. This
folder imports nothing from the rest of the service.
"""
