"""The area-level model with independent effects.

`model` has the paper's estimator and its bootstrap, `noisy_covariates` its two forms for covariates
with errors, and `hierarchical` the posterior of `size_model`. All draw theta through `draws`.
"""
