"""Fixed steps for many runs at once, one in each lane of the processor's vectors.

It serves `binomial`, and particle filters in discrete time, for models whose runs all do the same things at the same
times: those without timed arrows, `on`, random periods, branches that read counts, or anything that reads the past.
"""
