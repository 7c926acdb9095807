"""Errors, intervals and the size model's posterior, for independent area effects."""
