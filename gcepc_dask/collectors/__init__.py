"""Which entries of a tile are kept: all, those that reach a threshold, or each row's best."""
