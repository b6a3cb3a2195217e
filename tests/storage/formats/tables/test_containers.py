"""Compression, archives, and files that are not text."""

import bz2
import gzip
import io
import pickle
import tarfile

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest
import scipy.io

from gcepc_storage.errors import InputError
from gcepc_storage.opening import open_matrix

MTX = b"%%MatrixMarket matrix coordinate integer general\n1 2 1\n1 2 5\n"
OTHER = MTX.replace(b" 5", b" 9")


def zstd(content):
    return pa.compress(content, "zstd", asbytes=True)


def tar(members):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        for name, content in members.items():
            info = tarfile.TarInfo(name)
            info.size = len(content)
            archive.addfile(info, io.BytesIO(content))
    return buffer.getvalue()


def written(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def hdf5(buffer, **options):
    with h5py.File(buffer, "w", **options) as file:
        file["X"] = np.eye(2)


@pytest.mark.parametrize("compress", [bytes, gzip.compress, bz2.compress, zstd])
@pytest.mark.parametrize(
    "members",
    [
        {"m/m.mtx": MTX},
        {"m/m_b.mtx": OTHER, "m/._m.mtx": b"\0", "m/m.mtx": MTX, "m/m_nodename.txt": b"a\n"},
        {"n/README.n": b"A network", "n/meta.n": b"x: y", "n/out.n": b"% bip positive\n1 2 5\n"},
        {"README": b"Ratings", "ratings.csv": b"row,col,value\n0,1,5\n"},
    ],
)
def test_an_archive_of_one_matrix(save, check, members, compress):
    check(open_matrix(save(compress(tar(members)), "tar.gz")), [[0, 5]])


@pytest.mark.parametrize(
    "names",
    [["a/a.mtx", "b/b.mtx"], ["a.mtx", "a_test.mtx"], ["a.csv", "b.csv"], ["README"]],
)
def test_an_archive_of_anything_else_is_refused(save, names):
    with pytest.raises(InputError, match=f"tar archive of {names[0]}.*Unpack"):
        open_matrix(save(gzip.compress(tar(dict.fromkeys(names, MTX))), "tgz"))


def test_zstandard(save, check):
    check(open_matrix(save(zstd(MTX[:20]) + zstd(MTX[20:]), "mtx.zst")), [[0, 5]])


@pytest.mark.parametrize(
    "content", [zstd(MTX), gzip.compress(tar({"m.mtx": MTX}))], ids=["zstd", "tar.gz"]
)
def test_a_cut_file_is_refused(save, content):
    with pytest.raises(InputError, match="cut short"):
        open_matrix(save(content[:-5])).load()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (written(lambda f: scipy.io.savemat(f, {"a": np.eye(2)})), "MATLAB.*loadmat"),
        (written(lambda f: scipy.io.savemat(f, {"a": np.eye(2)}, format="4")), "MATLAB"),
        (b"MATLAB 7.3 MAT-file".ljust(512) + written(hdf5), "MATLAB 7.3.*h5py"),
        (gzip.compress(written(hdf5)), "h5ad.*Decompress"),
        (zstd(written(lambda f: np.save(f, np.eye(2)))), "npy.*Decompress"),
        (bz2.compress(written(lambda f: np.savez(f, np.eye(2)))), "npz.*Decompress"),
        (tar({"cells.h5ad": written(hdf5)}), "h5ad.*unpack"),
        (tar({"matrix.mtx": MTX, "barcodes.tsv": b"A\n"}), "10x.*Unpack"),
        (gzip.compress(gzip.compress(MTX)), "twice"),
        (pickle.dumps(np.eye(2)), "pickle"),
        (b"version https://git-lfs.example/spec/v1\noid sha256:0\nsize 12\n", "git lfs pull"),
        (b'{"row":0,"col":1}\n{"row":1,"col":1}\n', "JSON"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_are_named_with_their_remedy(save, content, message):
    with pytest.raises(InputError, match=message):
        open_matrix(save(content, "mat"))


def test_pyarrows_threads_never_hold_memory_that_python_owns(save, monkeypatch):
    """Releasing it while the interpreter exits would abort the process."""
    read_csv, pooled, before = pyarrow.csv.read_csv, [], pa.total_allocated_bytes()

    def watched(source, *options):
        pooled.append(pa.total_allocated_bytes() - before >= source.size())
        return read_csv(source, *options)

    monkeypatch.setattr(pyarrow.csv, "read_csv", watched)
    assert open_matrix(save(MTX)).to_numpy().tolist() == [[0, 5]] and pooled == [True]
