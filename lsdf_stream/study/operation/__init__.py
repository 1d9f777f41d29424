"""Weeks of a grid's operation, as a control centre would see them."""
