"""Radars as they run: their threads, their clients, and what operators do to them.

``service.py`` holds all the radars. Each has a runner for its threads (``runner.py``), and a
controller for its operators' changes (``controller.py``).
"""
