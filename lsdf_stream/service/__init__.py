"""The Kafka loop, the factor feed, metrics and HTTP."""
