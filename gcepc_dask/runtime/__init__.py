"""The Dask graph, placement, the as_completed loop, and recovery."""
