"""Snapshots in wide and long tables."""
