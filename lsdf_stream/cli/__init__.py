"""The `lsdf-stream` command: one thin module for each subcommand."""
