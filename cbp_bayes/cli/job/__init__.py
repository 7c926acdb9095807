"""One run of `estimate`, from its flags to its result."""
