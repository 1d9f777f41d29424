"""All that a checkpoint holds of a grid, and its stored formats."""
