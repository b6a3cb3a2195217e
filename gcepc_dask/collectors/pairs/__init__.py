"""Which pairs of a row and a column are wanted at all, whatever their value."""
