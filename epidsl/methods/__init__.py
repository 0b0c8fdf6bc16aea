"""Private. One folder for each method of simulation, with its plan, its driver and its kernel."""
