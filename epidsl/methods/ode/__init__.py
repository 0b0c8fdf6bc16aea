"""Method `ode` in continuous time: differential equations, or renewal equations where there are timed arrows."""
