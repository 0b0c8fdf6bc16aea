"""Forecasts: the distribution of data and observables at and beyond the times of a data file."""
