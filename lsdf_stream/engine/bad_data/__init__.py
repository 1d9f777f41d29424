"""Bad-data detection and identification, on one linear measurement model."""
