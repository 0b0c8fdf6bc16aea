"""Exact simulation of any model in continuous time, by thinning against bounds on the rates."""
