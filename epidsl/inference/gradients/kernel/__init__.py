"""The compiled loops of the log density and its gradient, which all models share."""
