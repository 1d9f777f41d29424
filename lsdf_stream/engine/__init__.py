"""One grid's learner. It does no I/O and has no clock of its own."""
