"""The area-level model with spatially correlated effects."""
