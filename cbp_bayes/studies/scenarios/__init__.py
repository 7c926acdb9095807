"""Generators of data with a known truth."""
