"""Equilibria over the range of one parameter, or the plane of two."""
