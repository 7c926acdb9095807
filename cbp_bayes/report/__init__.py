"""Files for readers: the HTML report, the workbook and plain tables."""
