"""Running rounds on Dask, from the client: the state machine, the loop, the members. No algebra."""
