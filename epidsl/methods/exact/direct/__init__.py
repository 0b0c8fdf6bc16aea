"""Gillespie's direct method, for small networks whose rates depend on the state alone."""
