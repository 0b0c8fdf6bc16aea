"""Method `exact` in continuous time: the stochastic simulation algorithm, in two kernels."""
