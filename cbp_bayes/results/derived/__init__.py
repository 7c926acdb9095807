"""What follows from a result: regions, benchmarks, changes, ranks and comparisons."""
