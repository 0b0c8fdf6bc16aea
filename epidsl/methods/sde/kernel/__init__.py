"""Itô equations, with one run in each lane of the processor's vectors."""
