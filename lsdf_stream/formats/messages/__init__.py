"""Snapshot messages, on Kafka and in files of JSON lines."""
