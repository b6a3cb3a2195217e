"""Each piece of the cost model, on a case that can be worked out by hand."""

import numpy as np
import pytest

import gcepc_dask as gcepc
from gcepc_dask.methods.panels import Panels
from gcepc_dask.planning import rates
from gcepc_dask.planning.budget import budget_for
from gcepc_dask.planning.clock import Clock
from gcepc_dask.planning.numerics import numerics_for
from gcepc_dask.planning.setting import Setting
from gcepc_dask.planning.workload import Operand, Resources, Workload

ROWS, COLS = 4096, 2048


def dense_cost(m, n, bands, scheme=None, responses=1, gram=False):
    matrix = gcepc.open_matrix(np.broadcast_to(1.0, (ROWS, COLS)))
    a, scheme = Operand.of("a", matrix, matrix.profile()), scheme or gcepc.Scheme()
    numerics = numerics_for(a, a, scheme.weight_a > 1, 1e-10)
    budget = budget_for(Resources(2, 1, 2**32))
    setting = Setting(Workload(a, a, gram), scheme, responses, numerics, budget, 2, gram)
    return Panels.clock(setting, m, n, bands).cost


def test_an_operand_is_read_once_for_each_panel_of_the_other():
    assert [read.nbytes / (8 * ROWS * COLS) for read in dense_cost(2, 1, 1).reads] == [1, 2]


def test_the_multiplications_are_the_same_however_they_are_cut():
    seconds = dense_cost([1, 2, 4], [1, 8, 2], [1, 3, 2]).multiplying()
    assert seconds == pytest.approx([ROWS * COLS**2 * rates.BLAS_PRODUCT] * 3)
    assert dense_cost(1, 1, 1, gram=True).multiplying() == pytest.approx(seconds[0] / 2)


def test_only_responses_that_are_not_tiles_are_moved():
    found = dense_cost(2, 2, [1, 3])
    assert found.bytes_moved.tolist() == [0, 3 * 8 * COLS**2]
    assert found.moving()[0] == 0 < found.moving()[1]
    assert found.writing() == pytest.approx([8 * COLS**2 * rates.WRITE_BYTE] * 2)


def test_only_mixing_encodes():
    assert dense_cost(2, 1, 1).encoding() == 0
    mixed = dense_cost(2, 1, 1, gcepc.Scheme(k_a=2), responses=2)
    assert mixed.encoding() == pytest.approx(4 * ROWS * COLS * rates.ENCODE_ENTRY[False])


def test_a_second_task_uses_the_second_worker():
    one, two = Clock(dense_cost([1, 2], 1, 1)).seconds
    assert 0.5 < two / one < 0.75
