"""Hypothesis strategies that tests in several folders use."""

from hypothesis import strategies as st

from gcepc_dask import Scheme


@st.composite
def schemes(draw, most_workers=40, points=("auto",)):
    k_a, k_b, k_p = draw(st.integers(1, 3)), draw(st.integers(1, 2)), draw(st.integers(1, 5))
    least = Scheme(k_a, k_b, k_p, draw(st.integers(1, k_p)))
    if least.workers > most_workers:
        least = Scheme(k_p=min(k_p, 3), delta_p=min(k_p, 2))
    return Scheme(
        *(least.k_a, least.k_b, least.k_p, least.delta_p),
        groups=least.groups + draw(st.integers(0, 2)),
        points=draw(st.sampled_from(points)),
        decode=draw(st.sampled_from(["earliest", "groups"])),
    )
