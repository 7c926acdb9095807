"""From a file's bytes to its cells. A new format is one module here and one row of `table.py`."""
