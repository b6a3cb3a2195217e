"""Large arrays whose pages are used again."""

import gc
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gcepc_storage.memory import blocks, pages

pytestmark = pytest.mark.skipif(not pages.HAS_HUGE_PAGES, reason="this system has no huge pages")
MEGA = 2**20


def test_pages_come_back_only_when_the_last_view_is_gone():
    with pages.reusing():
        first = blocks.allocate((3, MEGA), np.uint8)
        address = first.ctypes.data
        buffers = []
        pickle.dumps(first[1], 5, buffer_callback=buffers.append)
        holders = [first.T[5:], memoryview(first[2]), buffers.pop()]
        del first
        others = []
        while holders:
            others.append(blocks.allocate(3 * MEGA, np.uint8))
            assert others[-1].ctypes.data != address
            holders.pop()
        gc.collect()
        assert blocks.allocate(3 * MEGA, np.uint8).ctypes.data == address


STEPS = st.tuples(st.integers(1, 7), st.booleans(), st.integers(0, 3))


@settings(max_examples=15)
@given(st.lists(STEPS, min_size=4, max_size=12))
def test_no_array_shares_or_inherits_another_one_s_values(steps):
    held = {}
    with pages.reusing():
        for number, (size, zeroed, slot) in enumerate(steps, 1):
            array = blocks.allocate(size * MEGA - 3, np.uint8, zeroed)
            assert not (zeroed and array.any())
            array[:] = number
            held[slot] = number, array[1:]
    assert all((array == number).all() for number, array in held.values())
