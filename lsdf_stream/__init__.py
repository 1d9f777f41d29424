"""Least-squares distribution factors, learned from a stream of grid snapshots."""
