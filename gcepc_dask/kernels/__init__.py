"""Arithmetic on blocks in memory: encode, product sum, combine. No I/O, no Dask."""
