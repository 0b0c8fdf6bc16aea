"""Methods `sde` and `langevin`: Itô equations dy = f dt + g dW, by Milstein's scheme (Kloeden and Platen, 1992)."""
