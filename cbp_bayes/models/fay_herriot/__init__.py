"""The area-level model with independent effects.

`model` has the paper's estimator and its bootstrap, `noisy_covariates` its two forms for covariates
with errors, `size_model` the hierarchical posterior, and `size_cbp` the default estimator with the
bootstrap that gives every method's `sized` intervals. All draw theta through `draws`.
"""
