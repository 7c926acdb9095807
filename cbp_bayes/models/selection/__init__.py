"""The choice among covariates, and the allowance that intervals make for it."""
