"""From a formula to a checked design matrix."""
