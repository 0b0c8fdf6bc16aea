"""Method `tau`: tau-leaping (Gillespie, 2001), in which an arrow fires Poisson(rate × step) times in each step."""
