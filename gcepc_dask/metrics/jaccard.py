"""The intersection of two sets over their union."""

from .overlap import Overlap


class Jaccard(Overlap):
    name = "jaccard"
    size_weight = overlap_weight = 1.0
