"""The unit-level model of Battese, Harter and Fuller."""
