"""The sentences that the page and the workbook share."""
