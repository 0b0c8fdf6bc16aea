"""Method `binomial`: the Euler-multinomial scheme (Bretó, He, Ionides and King, 2009).

In a step of length h, each occupant of a compartment leaves with the probability 1 - exp(-h Σ r), where the r are the
rates per head of its exits, and takes an exit in proportion to its rate. An arrow that takes nobody away fires
Poisson(h × rate) times. The kernels are those of discrete time.
"""
