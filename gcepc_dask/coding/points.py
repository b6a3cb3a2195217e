"""Evaluation points and bases: the coefficients that blocks are mixed with.

With the paper's monomials, block l of panel s of A has the coefficient x^(l + sΔ), and block l
of panel u of B has x^(Δ−1−l + uΔk_a). On the unit circle that is perfectly conditioned, but
complex. "auto" keeps the conditioning and stays real: each run of powers is centred on zero and
replaced by the cosines and sines that span it. With t_n the orthonormal real Fourier basis of
dimension n, the coefficients at the angle θ are

    A: t_Δ(θ)[l] · t_ka(Δθ)[s]          B: t_Δ(θ)[l] · t_kb(Δk_aθ)[u]

Their product lies in t_K, with K = k_a·k_b·Δ + Δ − 1 as for monomials, so any K points
determine it. The block (s, u) of AᵀB is its component along t_ka(Δθ)[s] · t_kb(Δk_aθ)[u].
"""

from __future__ import annotations

import dataclasses

import numpy as np

from .scheme import Scheme


@dataclasses.dataclass(frozen=True)
class Basis:
    a: np.ndarray
    """Coefficients of A's blocks, by group, row block and panel."""
    b: np.ndarray
    """Coefficients of B's blocks, likewise."""
    product: np.ndarray
    """For each group, the K basis functions of the product at its point."""
    wanted: np.ndarray
    """For each output block, s·k_b + u, the combination of the K coefficients that gives it."""


def basis_of(scheme: Scheme) -> Basis:
    return _monomials(scheme) if scheme.points == "equispaced" else _fourier(scheme)


def _monomials(scheme: Scheme) -> Basis:
    delta, k_a, k_b = scheme.delta_p, scheme.k_a, scheme.k_b
    x = np.linspace(-1, 1, scheme.groups)[:, None, None]
    block = np.arange(delta)[:, None]
    powers_a, powers_b = delta * np.arange(k_a), delta * k_a * np.arange(k_b)
    return Basis(
        a=x ** (block + powers_a),
        b=x ** (delta - 1 - block + powers_b),
        product=x[:, 0] ** np.arange(scheme.groups_needed),
        wanted=np.eye(scheme.groups_needed)[(delta - 1 + powers_a[:, None] + powers_b).ravel()],
    )


def _waves(dimension: int, speed: int, count: int) -> np.ndarray:
    """t_dimension(speed·θ) at `count` equally spaced angles θ, one row for each."""
    # Twice the frequencies, which are half-integers when the dimension is even.
    doubled = np.arange(1 - dimension, dimension, 2)
    # Whole turns are removed in integers, so that high frequencies lose no accuracy.
    angles = np.pi / count * (np.outer(np.arange(count) * speed, np.abs(doubled)) % (2 * count))
    waves = np.sqrt(2) * np.where(doubled < 0, np.sin(angles), np.cos(angles))
    return np.where(doubled == 0, 1.0, waves)


def _fourier(scheme: Scheme) -> Basis:
    delta, degree = scheme.delta_p, scheme.groups_needed

    def panels(count: int) -> tuple[np.ndarray, np.ndarray]:
        return _waves(scheme.k_a, delta, count), _waves(scheme.k_b, delta * scheme.k_a, count)

    rows = _waves(delta, 1, scheme.groups)[:, :, None]
    a, b = (rows * waves[:, None, :] for waves in panels(scheme.groups))
    # K equally spaced angles integrate a product of two members of t_K exactly.
    wanted = np.einsum("is,iu,id->sud", *panels(degree), _waves(degree, 1, degree), optimize=True)
    wanted = wanted.reshape(-1, degree) / degree
    wanted[np.abs(wanted) < 1e-9] = 0
    return Basis(a, b, _waves(degree, 1, scheme.groups), wanted)
