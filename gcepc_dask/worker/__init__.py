"""What runs on Dask's workers. It reads and writes stores, and never talks to the scheduler."""
