"""`encode`."""
