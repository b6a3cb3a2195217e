"""`svd` and `pca`."""
