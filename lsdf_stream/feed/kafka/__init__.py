"""The log protocol on Apache Kafka, through kafka-python."""
