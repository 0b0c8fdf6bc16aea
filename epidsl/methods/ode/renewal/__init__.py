"""Renewal equations, which are the ODE model of a network with timed arrows.

With arrivals a(s), a summed hazard H of leaving by other arrows, and a density g of the stay, the flow through a timed
arrow is ∫ a(s) exp(H(s) - H(t)) g(t - s) ds (Kermack and McKendrick, 1927). The integrals of a and of the hazard are
further unknowns, and the dense output of each step is kept as the past that later steps integrate over.
"""
