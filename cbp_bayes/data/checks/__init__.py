"""Warnings about data that can be fitted, but look wrong."""
