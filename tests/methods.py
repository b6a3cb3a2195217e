"""Making small products take the paths of large ones."""

import contextlib
import dataclasses

import pytest

from gcepc_dask.methods import METHODS
from gcepc_dask.planning import clock
from gcepc_dask.planning.layout import Layout
from gcepc_dask.planning.planner import Planner


def choose(workload, resources, requirements):
    """The planner's choice among all methods."""
    return Planner(workload, resources, requirements, [*METHODS.values()]).rank()[0]


@contextlib.contextmanager
def forcing(method=None, room=None, mirrored=None):
    """Have the planner take `method` where it suits, and give tasks only `room` bytes.

    The caller asserts `plan.method`, since a method that does not suit is not taken. If
    `mirrored` is given, it says whether only upper tiles are computed, where there is a choice.
    Yields the names of the methods that suited the job.
    """
    options, suiting = Planner._options, set()

    def only(self, scheme):
        found = list(options(self, scheme))
        if not self.requirements.scheme or scheme == self.requirements.scheme:
            suiting.update(option[0].name for option in found)
        found = [option for option in found if option[0].name == method] or found
        return [option for option in found if option[1].mirrored == mirrored] or found

    def with_little_room(prepare):
        def prepared(self, workers, tiles):
            budget = dataclasses.replace(workers.budget, room=room, slab=room)
            return prepare(self, dataclasses.replace(workers, budget=budget), tiles)

        return prepared

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Planner, "_options", only)
        if room:
            patch.setattr(Layout, "room", room)
            for each in METHODS.values():
                patch.setattr(each, "prepare", with_little_room(each.prepare))
        yield suiting


@contextlib.contextmanager
def divided():
    """Have every round that can be divided seem long enough for it."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(clock, "_PIECES_ADD", 1e6)
        yield
