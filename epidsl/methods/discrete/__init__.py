"""Discrete time: a chain of multinomials under `exact`, and difference equations under `ode`."""
