"""Maximum likelihood under the ODE model, with profile intervals."""
