"""Sparse matrices in text that lists what each row holds."""
