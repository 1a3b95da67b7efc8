"""The types that every other part of the service shares."""
