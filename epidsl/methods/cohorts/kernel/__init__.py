"""What the kernels that fire arrows in bulk share: cohorts in place of clocks, and quick samplers of counts."""
