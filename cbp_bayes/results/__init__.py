"""The result's shape, saving, and what follows from draws."""
