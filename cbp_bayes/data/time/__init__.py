"""Periods, and tables with a row for each area and period."""
