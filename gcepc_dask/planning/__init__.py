"""Shapes, counts and cluster size in, a Plan out. Runs and writes nothing."""
