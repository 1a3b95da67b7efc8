"""Radars as they run: their threads, their clients, and what operators do to them."""
