"""A first look at a user's data: what is there, and what would spoil the factors."""
