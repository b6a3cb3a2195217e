"""Twice the intersection of two sets over the sum of their sizes."""

from .overlap import Overlap


class Dice(Overlap):
    name = "dice"
    size_weight, overlap_weight = 0.5, 0.0
