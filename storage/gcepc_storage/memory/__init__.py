"""Pieces of matrices that are in memory: blocks, and lists of entries."""
