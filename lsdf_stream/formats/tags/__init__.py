"""Readings by SCADA tag, and their assembly into snapshots."""
