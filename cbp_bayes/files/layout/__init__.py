"""Find the table among a sheet's titles, headers and footnotes."""
