"""The likelihood of each subset of covariates, and the search among them."""
