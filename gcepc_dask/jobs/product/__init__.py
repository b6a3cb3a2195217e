"""`crossprod` and `matmul`."""
