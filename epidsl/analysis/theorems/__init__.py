"""Theorems about all solutions of a model: positivity, invariant regions and global stability.

A floating-point search may suggest a certificate, but only exact arithmetic accepts one. `sampling` then tests what
was proved at random points, with code that shares nothing with the proofs.
"""
