"""Making small products take the paths of large ones."""

import contextlib
import dataclasses

import pytest

from gcepc_dask.jobs import prepare
from gcepc_dask.planning import cost
from gcepc_dask.planning.layout import Layout
from gcepc_dask.planning.setting import Setting


@contextlib.contextmanager
def cramped(method=None, room=None):
    """Have the planner take `method` wherever it can, and give tasks only `room` bytes."""
    variants, prepare_retile, prepare_join = Setting.variants, prepare.retile, prepare.join

    def only(self, forced_tiles):
        found = list(variants(self, forced_tiles))
        return [setting for setting in found if setting.method == method] or found

    def small(function):
        return lambda *given: function(
            *given[:-1], dataclasses.replace(given[-1], room=room, slab=room)
        )

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Setting, "variants", only)
        if room:
            patch.setattr(Layout, "room", room)
            patch.setattr(prepare, "retile", small(prepare_retile))
            patch.setattr(prepare, "join", small(prepare_join))
        yield


@contextlib.contextmanager
def divided():
    """Have every round that can be divided seem long enough for it."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cost, "_PIECES_ADD", 1e6)
        yield
