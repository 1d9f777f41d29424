"""Messages and files, to and from the model's types."""
