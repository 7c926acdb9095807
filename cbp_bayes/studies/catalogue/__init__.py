"""The built-in studies, by subject."""
