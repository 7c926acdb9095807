"""The public estimators, and the one pipeline that finishes their fits."""
