"""Methods `sde` and `langevin`: Itô equations, by Milstein's scheme."""
