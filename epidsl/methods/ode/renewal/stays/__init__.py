"""The joint law of how long an individual stays in a compartment, and by which timed arrow it leaves."""
