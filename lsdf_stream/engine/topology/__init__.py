"""Which topology a snapshot belongs to, from the flows and from what the feed declares."""
