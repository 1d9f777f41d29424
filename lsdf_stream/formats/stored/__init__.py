"""What lsdf-stream itself stores: factor files and checkpoints."""
