"""The estimates as CSV, Excel or Parquet."""
