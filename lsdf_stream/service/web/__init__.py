"""What the service shows over HTTP: metrics, health, the read-only API and the status page."""
