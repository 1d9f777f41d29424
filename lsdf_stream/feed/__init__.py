"""The factor feed: its wire format, its writer and its reader, over Kafka or a stand-in."""
