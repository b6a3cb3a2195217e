"""Seconds for the steps of a product, on one core and a local disk.

They are rounded from profiles of the workloads in docs/benchmarks.md.
"""

READ_BYTE, WRITE_BYTE, REMOTE_BYTE = 0.35e-9, 1.8e-9, 8e-9
SURVEY_BYTE = 0.6e-9
"""The pass that measures an operand, for each byte that it has in double precision."""
READ_PIECE = 0.7e-3
"""Finding and opening one window of a tile."""
FILTER_ENTRY = 3.5e-9
SCAN_ROW = 70e-9
TRANSPOSE_ENTRY = 35e-9
"""In memory."""
SHUFFLE_ENTRY = 30e-9
"""Transposing through the store, apart from reading and writing."""
SPLIT_ENTRY = 25e-9
JOIN_ENTRY, JOIN_BYTE = 50e-9, 2e-9
ENCODE_ENTRY = {True: 30e-9, False: 8e-9}
"""Scaling and mixing one entry, by whether it is sparse."""
PREPARE_ENTRY = 4e-9
"""Scaling one entry, without mixing."""
LINK_ENTRY = 25e-9
SCATTER_PRODUCT, HASH_PRODUCT, ROW_PRODUCT, BLAS_PRODUCT = 1.5e-9, 9e-9, 0.22e-9, 0.06e-9
NEAR_ROW, FAR_ROW, FAR_BYTE, CACHE_BYTES = 10e-9, 25e-9, 0.1e-9, 24 * 2**20
"""Reaching the dense row of one sparse entry, among rows that fit the cache or do not."""
SEARCH_PRODUCT, SEARCH_ENTRY, SEARCH_ROW = 0.3e-9, 45e-9, 2e-6
SIEVE_PRODUCT, CODE_ENTRY, SIEVE_TASK = 0.018e-9, 8e-9, 40e-3
EXACT_ENTRY, EXACT_PRODUCT = 60e-9, 0.3e-9
"""For a pair that passes a sieve."""
LISTED_PAIR, LISTED_PRODUCT, LISTED_ENTRY = 20e-9, 0.15e-9, 12e-9
SPLIT_BY_KEY = 15e-9
SCAN_ENTRY = 2.5e-9
GAP_CELL, GAP_PRODUCT = 30e-9, 0.1e-9
"""Correcting the sums of vectors of which about a twentieth is missing."""
CELL = 1e-9
"""One pass over one cell of a dense accumulator."""
SUM_ENTRY = 40e-9
TASK_LATENCY = 12e-3
"""From one task's end to the start of the next on that worker."""
CLIENT_TASK, CLIENT_NODE = 4e-3, 1e-3
"""What the client's loop and the scheduler spend on one task, and on each encode node of it."""
