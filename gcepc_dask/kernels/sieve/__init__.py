"""The best entries of each row of a dense AᵀB, found exactly with few exact products.

Each vector's direction is rounded to 16-bit integers, its *code*. The product of two codes gives
their cosine within a proven margin, at four times the speed of double precision. Nearly all pairs
then cannot reach the *floor* of their row: the threshold, or the k-th best so far. The others are
computed in double precision from the vectors themselves, which alone decides what is kept.

Where there are many vectors, they are first turned to their principal axes. The leading positions
then hold most of a product, and Cauchy-Schwarz bounds what the others can add:

    cosine ≤ partial sum + ‖the rest of a‖ · ‖the rest of b‖

So the products are summed in *stages*, and a *patch* of 6 × 16 pairs is dropped after the first
stage that leaves none of them a chance.

For `top_k`, vectors are also sorted into *cells*, by the nearest of some that were drawn. The pairs
within a cell come first, which lifts the floors to nearly their final height before the rest.
"""
