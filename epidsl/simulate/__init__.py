"""Private. Methods, output times, ensembles and threads."""
