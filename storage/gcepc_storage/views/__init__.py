"""Matrices that stand for another with something changed, and read nothing until they are used."""
