"""From a file's bytes to its cells: one module for each family of formats."""
