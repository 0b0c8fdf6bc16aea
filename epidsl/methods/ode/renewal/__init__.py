"""Renewal equations, which are the ODE model of a network with timed arrows."""
