"""The mathematics: scheme, gradient code, points, decoding weights. No I/O, no Dask."""
