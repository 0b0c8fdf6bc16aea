"""Checks of the expanded network."""
