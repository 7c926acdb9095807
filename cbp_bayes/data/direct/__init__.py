"""Direct estimates and their sampling variances."""
