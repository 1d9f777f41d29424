"""Messages in Schema Registry's wire format."""
