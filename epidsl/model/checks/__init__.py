"""Checks of the written-out network, one kind a file."""
