"""Compiled code that keeps cohorts in place of one clock for each individual, and draws counts quickly."""
