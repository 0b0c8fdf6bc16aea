"""The kernel for any model in continuous time: timed arrows, events, and rates that depend on the time.

The method is rejection-based stochastic simulation (RSSA; Thanh, Priami and Zunino, 2014). Each count that a rate reads
lies in an interval, its band, and the time in another, the window. Interval arithmetic bounds each rate a_j over these.
Candidates arrive at the sum of the upper bounds, and one for arrow j is accepted with probability a_j / upper_j. This
is exact, and as most firings leave the counts inside their bands, a rate seldom has to be computed.
"""
