"""`AreaData`, all validation, formulas, transforms and the reading of files."""
