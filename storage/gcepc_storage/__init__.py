"""Matrices at rest: the Zarr format, readers and writers. Internal to gcepc-dask."""
