"""The plain product. Its columns are scaled only if they are mixed, or of extreme size."""

from __future__ import annotations

from gcepc_storage.matrices.profile import Profile
from gcepc_storage.memory.blocks import Block

from ..kernels.scaling import Noise, Norms, restore
from ..kernels.statistics import Statistics
from .metric import Columns, Metric


class Dot(Metric[Columns]):
    name = "dot"
    symmetric = is_the_sum = True
    error_scale = "‖a_i‖·‖b_j‖"

    def columns(self, statistics: Statistics, mixed: bool) -> Columns:
        return Columns(statistics.norms)

    def finish(self, sums: Block, down: Columns, across: Columns, noise: Noise) -> Block:
        return restore(sums, down.norms, across.norms, noise)

    def unfinish(self, entries: Block, down: Columns, across: Columns) -> Block:
        return down.prepare(across.prepare(entries).T).T

    @property
    def has_geometry(self) -> bool:
        return True

    def scales(self, columns: Columns) -> Norms:
        return columns.norms

    def largest_scale(self, a: Profile, b: Profile) -> float:
        return float(a.largest * b.largest * (a.longest_column * b.longest_column) ** 0.5)
