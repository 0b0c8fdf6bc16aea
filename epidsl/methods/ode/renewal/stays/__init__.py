"""The joint distribution of how long an individual stays in a compartment, and of the exit that it takes."""
