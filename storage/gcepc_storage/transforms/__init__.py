"""Lazy matrices: steps on other matrices, which become views once they are used."""
