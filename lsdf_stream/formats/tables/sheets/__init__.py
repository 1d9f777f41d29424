"""Cells, numbers and times from CSV, Parquet and xlsx files, whatever the table is about."""
