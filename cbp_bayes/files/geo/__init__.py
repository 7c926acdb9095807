"""Maps, and files of neighbours."""
