"""Results with several groups or periods: taking them apart and putting them together."""
