"""Renewal equations: the flow through a timed arrow is the past arrivals, weighted by the stay's law and survival."""
