"""The area-level model with independent effects.

`model` has the paper's estimator and its bootstrap, `noisy_covariates` its two forms for covariates
with errors, and `size_model` the hierarchical posterior. All draw theta through `draws`.
"""
