"""Method `tau`: tau-leaping."""
