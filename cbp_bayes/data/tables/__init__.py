"""Area codes, columns of numbers, and the matching of tables by code."""
