"""A gradient code without randomness."""

from __future__ import annotations

import numpy as np


def gradient_code(size: int, spare: int) -> np.ndarray:
    """A matrix H that meets the paper's Definition 1 for η = `size` and κ = `spare`.

    Row w is a trigonometric polynomial in the column index j that vanishes outside
    {w, …, w + κ} mod η. The rows lie in a space of dimension η − κ, which any η − κ of them
    span. When η − κ is odd that space holds the constants. When it is even, it holds
    sin(π(j + ½)/η), and dividing the columns by that brings the constants in.

    Examples
    --------
    >>> gradient_code(3, 1).round(2)
    array([[ 1. ,  0.5,  0. ],
           [ 0. ,  0.5,  1. ],
           [-1. ,  0. ,  1. ]])
    """
    code = np.zeros((size, size))
    for row in range(size):
        support = (row + np.arange(spare + 1)) % size
        zeros = (row + np.arange(spare + 1, size)) % size
        factors = np.sin(np.pi * (support[:, None] - zeros) / size)
        # Summed as logarithms, because the product of a thousand sines underflows.
        logs = np.log(np.abs(factors)).sum(axis=1)
        entries = np.prod(np.sign(factors), axis=1) * np.exp(logs - logs.max())
        if (size - spare) % 2 == 0:
            entries /= np.sin(np.pi * (support + 0.5) / size)
        code[row, support] = entries / np.abs(entries).max() * np.sign(entries[0])
    return code
