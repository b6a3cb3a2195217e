"""From a CSV of 107,766 names of funds to groups of duplicates, beside string_grouper.

    python pipelines/benchmarks/fund_names.py [CASE ...]

string_grouper removes blanks and some punctuation before it counts n-grams. In the case `cleaned`
it does so, and we do the same with pandas; in `plain`, neither does. It has all cores, and is
timed with its limit of 20 matches a name. The pairs are compared with a run without that limit.
Each contender runs in a fresh process. Imports are not timed, but starting our workers is.
"""

import gzip
import os
import time

import numpy as np
import pandas as pd

import harness
from convert import in_fresh_process
from real_data import JOBS

NAMES = JOBS / "fund_names.txt.gz"
THRESHOLD = 0.8
CASES = {"plain": {"regex": "", "normalize_to_ascii": False}, "cleaned": {}}


def with_gcepc(path, case):
    from gcepc_dask import open_matrix, similar

    start = time.perf_counter()
    source = path
    if case == "cleaned":
        source = pd.read_csv(path, keep_default_na=False)
        ascii_names = source.name.str.lower().str.normalize("NFKD").str.encode("ascii", "ignore")
        source["name"] = ascii_names.str.decode("ascii").str.replace(r"[,-./\s]", "", regex=True)
    names = open_matrix(source, text="name", id="number", ngrams=3).tfidf()
    pairs = similar(names, threshold=THRESHOLD, upper=True)
    groups = pairs.connected_components()
    seconds, found = time.perf_counter() - start, pairs.to_scipy().tocoo()
    return seconds, by_pair(found.row, found.col, found.data), len(np.unique(groups))


def with_string_grouper(path, case, limit):
    from string_grouper import StringGrouper

    start = time.perf_counter()
    names = pd.read_csv(path, keep_default_na=False).name
    options = {"max_n_matches": limit, "number_of_processes": os.cpu_count(), **CASES[case]}
    grouper = StringGrouper(names, min_similarity=THRESHOLD, group_rep="first", **options).fit()
    groups = grouper.get_groups(ignore_index=False)
    seconds, found = time.perf_counter() - start, grouper.get_matches()
    pairs = by_pair(found.left_index, found.right_index, found.similarity)
    return seconds, pairs, groups.iloc[:, 0].nunique()


def by_pair(rows, cols, values):
    """Without those that rounding may put on either side of the threshold."""
    entries = zip(rows.tolist(), cols.tolist(), values.tolist(), strict=True)
    return {(i, j) for i, j, value in entries if i < j and value > THRESHOLD + 1e-9}


def measure(path, case):
    ours, pairs, groups = in_fresh_process(with_gcepc, path, case)
    theirs, _, _ = in_fresh_process(with_string_grouper, path, case, 20)
    most = int(np.bincount(np.array(list(pairs)).reshape(-1)).max())
    _, expected, their_groups = in_fresh_process(with_string_grouper, path, case, 2 * most)
    assert pairs == expected, f"{len(pairs ^ expected)} pairs differ"
    assert groups == their_groups
    times = f"{theirs:.1f} s", f"{ours:.1f} s", f"{theirs / ours:.1f}×"
    return case, f"{len(pairs):,}", f"{groups:,}", *times


def main():
    cases = harness.named(CASES, __doc__.splitlines()[0])
    with harness.folder() as folder, gzip.open(NAMES, "rt", encoding="utf-8") as lines:
        path = folder / "funds.csv"
        pd.Series(lines.read().splitlines(), name="name").to_csv(path, index_label="number")
        header = "n-grams", "pairs", "groups", "string_grouper", "gcepc", "speed"
        harness.print_table(header, (measure(path, case) for case in cases))


if __name__ == "__main__":
    main()
