"""Private. What a run gives back: arrays, summaries, files and plots."""
