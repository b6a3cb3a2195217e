"""Compiling with Numba, which importing any of these loads."""
