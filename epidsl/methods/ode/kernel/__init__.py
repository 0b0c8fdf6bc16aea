"""The deterministic limit in continuous time: rates and their slopes, events, switches, and an adaptive stepper."""
