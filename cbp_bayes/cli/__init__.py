"""The `cbp-bayes` command."""
