"""Cell Ranger's folders and .h5 files."""

import gzip
import io

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from gcepc_storage.errors import InputError
from gcepc_storage.opening import open_matrix
from http_support import serving
from support import DATA, needs_data, random_matrix, read_mtx

COUNTS = random_matrix((4, 6), 0.7, "u1").astype("i4")
BARCODES = ["AAAC-1", "AAAG-1", "AACT-1", "AAGG-1"]
SYMBOLS = ["A", "CD3", "A", "A-1", "CD3", "A"]
UNIQUE = ["A", "CD3", "A-2", "A-1", "CD3-1", "A-3"]
TYPES = ["Antibody Capture" if at == 1 else "Gene Expression" for at in range(6)]
GENES = [0, 2, 3, 4, 5]


def names(matrix):
    return matrix.row_labels.tolist(), matrix.column_labels.tolist()


def write_folder(folder, version, prefix="", symbols=SYMBOLS, types=TYPES):
    def write(name, content):
        path = folder / f"{prefix}{name}{'.gz' * (version == 3)}"
        path.write_bytes(gzip.compress(content) if version == 3 else content)

    folder.mkdir(exist_ok=True)
    scipy.io.mmwrite(text := io.BytesIO(), COUNTS.T)
    write("matrix.mtx", text.getvalue())
    write("barcodes.tsv", "\n".join(BARCODES).encode())
    lines = ("\t".join([f"id{i}", s, types[i]][:version]) + "\n" for i, s in enumerate(symbols))
    write("features.tsv" if version == 3 else "genes.tsv", "".join(lines).encode())
    return folder


def write_h5(path, version, groups=("GRCh38",)):
    with h5py.File(path, "w") as file:
        for name in ["matrix"] if version == 3 else groups:
            group = file.create_group(name)
            group.update(data=COUNTS.data, indices=COUNTS.indices, indptr=COUNTS.indptr)
            group.update(shape=np.int32([6, 4]), barcodes=np.bytes_(BARCODES))
            ids, symbols = np.bytes_(list("abcdef")), np.bytes_(SYMBOLS)
            if version == 3:
                features = group.create_group("features")
                features.update(id=ids, name=symbols, feature_type=np.bytes_(TYPES))
            else:
                group.update(genes=ids, gene_names=symbols)
    return path


@pytest.mark.parametrize("version", [2, 3])
def test_cells_are_rows_and_only_genes_are_columns(tmp_path, check, version):
    kept = GENES if version == 3 else list(range(6))
    write_folder(tmp_path / "plain", version)
    write_folder(tmp_path / "prefixed", version, "GSM[1]_")
    write_h5(tmp_path / "a.h5", version)
    for name in "plain", "prefixed", "prefixed/GSM[1]_", "a.h5":
        matrix = open_matrix(tmp_path / name)
        check(matrix, COUNTS[:, kept])
        assert names(matrix) == (
            BARCODES,
            [(SYMBOLS if name == "a.h5" else UNIQUE)[i] for i in kept],
        )
    check(open_matrix(next((tmp_path / "plain").glob("matrix*"))), COUNTS.T)
    with serving(tmp_path) as url:
        for name in "plain", "a.h5":
            assert np.array_equal(
                open_matrix(f"{url}/{name}").to_numpy(), COUNTS[:, kept].toarray()
            )


def test_one_of_several_must_be_named(tmp_path, check):
    for prefix in "a_", "b_":
        write_folder(tmp_path / "both", 3, prefix)
    with pytest.raises(InputError, match=r"prefixes a_, b_\. Name one, as in .*both/a_"):
        open_matrix(tmp_path / "both")
    write_h5(tmp_path / "a.h5", 2, ["hg19", "mm10"])
    with pytest.raises(InputError, match=r"each of hg19, mm10\. Name one"):
        open_matrix(tmp_path / "a.h5")
    check(open_matrix(tmp_path / "a.h5" / "mm10"), COUNTS)


def test_files_that_do_not_belong_together(tmp_path):
    matrix = open_matrix(write_folder(tmp_path, 3))
    before = matrix.fingerprint()
    (tmp_path / "output").mkdir()
    (tmp_path / "barcodes.tsv.gz").write_bytes(gzip.compress(b"one\n"))
    assert matrix.fingerprint() == before
    with pytest.warns(UserWarning, match="there are 1, not 4"):
        assert matrix.row_labels.tolist() == [0, 1, 2, 3]
    write_folder(tmp_path, 3, types=TYPES[::-1])
    with pytest.raises(InputError, match="has changed"):
        matrix.load()
    with pytest.raises(InputError, match=r"lists 5 features, but matrix\.mtx\.gz has 6 rows"):
        open_matrix(write_folder(tmp_path, 3, symbols=SYMBOLS[:5]))
    with pytest.raises(InputError, match="no feature of the type 'Gene Expression'"):
        open_matrix(write_folder(tmp_path, 3, types=["Peaks"] * 6))


@needs_data
def test_both_forms_of_a_real_run():
    folder = DATA / "jobs" / "10x_v3"
    expected = sp.csr_array(read_mtx(folder / "matrix.mtx.gz").T)
    with gzip.open(folder / "barcodes.tsv.gz", "rt") as file:
        barcodes = file.read().split()
    with gzip.open(folder / "features.tsv.gz", "rt") as file:
        genes = [line.split("\t")[1] for line in file]
    for source in folder, folder.with_suffix(".h5"):
        matrix = open_matrix(source)
        assert matrix.shape == (1107, 507) and (matrix.to_scipy() != expected).nnz == 0
        assert names(matrix) == (barcodes, genes)


@needs_data
@pytest.mark.filterwarnings("ignore")
def test_as_scanpy_reads(tmp_path):
    scanpy = pytest.importorskip("scanpy")
    sources = [DATA / "jobs" / "10x_v3", DATA / "jobs" / "10x_v3.h5"]
    for version in 2, 3:
        sources.append(write_folder(tmp_path / f"v{version}", version))
        sources.append(write_h5(tmp_path / f"v{version}.h5", version))
    for source in sources:
        expected = (scanpy.read_10x_mtx if source.is_dir() else scanpy.read_10x_h5)(source)
        matrix = open_matrix(source)
        assert np.array_equal(matrix.to_numpy(), expected.X.toarray())
        assert names(matrix) == (list(expected.obs_names), list(expected.var_names))
