"""The area-level model with independent effects."""
