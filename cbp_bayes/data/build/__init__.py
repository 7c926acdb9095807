"""The steps behind each constructor of `AreaData`."""
