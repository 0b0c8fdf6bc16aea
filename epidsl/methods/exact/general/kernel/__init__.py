"""The kernel for any continuous-time model: clocks, events, and rates that depend on time.

It thins against bounds (rejection-based simulation, after Thanh, Priami and Zunino, 2014). Each count that a rate reads
lies within a band, and the time within a window. Interval arithmetic bounds every rate over those, candidate firings
arrive at the sum of the upper bounds, and one is taken with the probability of true rate over bound. That is exact, and
most events stay within their bands, so that no rate has to be computed at all.

"""
