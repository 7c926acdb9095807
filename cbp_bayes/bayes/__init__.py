"""Hierarchical models in PyMC, which is imported only when one is built."""
