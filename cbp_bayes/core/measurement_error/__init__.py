"""Covariates that are themselves survey estimates."""
