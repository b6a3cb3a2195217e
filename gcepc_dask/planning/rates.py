"""Seconds for the steps of a product, on one core and a local disk.

They are rounded from profiles of the workloads in docs/benchmarks.md.
"""

READ_BYTE, WRITE_BYTE, REMOTE_BYTE = 0.35e-9, 1.8e-9, 8e-9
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
CELL = 1e-9
"""One pass over one cell of a dense accumulator."""
SUM_ENTRY = 40e-9
TASK_LATENCY = 12e-3
"""From one task's end to the start of the next on that worker."""
CLIENT_TASK, CLIENT_NODE = 4e-3, 1e-3
"""What the client's loop and the scheduler spend on one task, and on each encode node of it."""
