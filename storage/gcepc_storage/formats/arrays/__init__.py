"""Files and objects that hold arrays: Zarr, HDF5, NumPy's and SciPy's files, Dask arrays."""
