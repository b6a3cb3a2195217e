"""Values that are elsewhere, absent or changed are never read as something else."""

import hashlib
import os
import pickle
import shutil
import subprocess
import sys

import anndata
import fsspec
import h5py
import numpy as np
import pytest
import scipy.sparse as sp
import zarr

from gcepc_storage.errors import InputError, NotFoundError, StoreError
from gcepc_storage.formats import stamp as stamping
from gcepc_storage.opening import open_matrix
from gcepc_storage.places.location import Location
from http_support import serving
from support import dense, random_matrix

pytestmark = pytest.mark.filterwarnings("ignore:::anndata", "ignore:::zarr", "ignore:zarr v3 auto")

A = random_matrix((12, 12), 0.5, sparse=False)


def sent(matrix):
    return pickle.loads(pickle.dumps(matrix))


def write_h5(path, array=A, name="X", **options):
    with h5py.File(path, "w") as file:
        file.create_dataset(name, data=array, **options)


def write_anndata(path, array, version=3):
    if path.suffix == ".h5ad":
        anndata.AnnData(array).write_h5ad(path)
    else:
        root = zarr.open_group(path, mode="w", zarr_format=version)
        anndata.io.write_elem(root, "/", anndata.AnnData(array))


def move_behind_link(path, target):
    shutil.move(path, target)
    path.symlink_to(target)


def touch(path):
    os.utime(path, ns=(0, path.stat().st_mtime_ns + 10**9))


@pytest.mark.parametrize(
    ("layout", "version", "key"),
    [
        (dense, 3, "X/c/0/0"),
        (dense, 3, "X/c"),
        (dense, 3, "X/zarr.json"),
        (dense, 3, "X"),
        (dense, 2, "X/.zattrs"),
        (sp.csr_matrix, 2, "X/data/0"),
        (sp.csr_matrix, 3, "X/indices/c"),
        (sp.csr_matrix, 2, ".zgroup"),
    ],
)
def test_links_in_zarr_are_followed_and_dangling_ones_refused(tmp_path, layout, version, key):
    write_anndata(store := tmp_path / "a.zarr", layout(A), version)
    move_behind_link(store / key, target := tmp_path / "cached")
    matrix = open_matrix(store)
    assert np.array_equal(matrix.to_numpy(), A)
    if key.startswith("X"):
        before = matrix.fingerprint()
        touch(target if target.is_file() else next(p for p in target.rglob("*") if p.is_file()))
        assert matrix.fingerprint() != before
    target.rename(tmp_path / "dropped")
    with pytest.raises(NotFoundError, match=f"{key} is a link to .*cached"):
        open_matrix(store).load()
    if key.startswith("X"):
        with pytest.raises(NotFoundError, match="is a link to"):
            sent(matrix).load()


def test_a_link_to_another_file_of_the_same_size_and_time_is_a_change(tmp_path):
    zarr.create_array(tmp_path / "a", data=A, compressors=None)
    (tmp_path / "a" / "circle").symlink_to(tmp_path / "a")
    move_behind_link(chunk := tmp_path / "a/c/0/0", tmp_path / "first")
    before = open_matrix(tmp_path / "a").fingerprint()
    (tmp_path / "second").write_bytes((2 * A).tobytes())
    shutil.copystat(tmp_path / "first", tmp_path / "second")
    chunk.unlink()
    chunk.symlink_to(tmp_path / "second")
    assert open_matrix(tmp_path / "a").fingerprint() != before


def test_ordinary_files_keep_their_released_fingerprints(tmp_path):
    def released(path, inner):
        digest = hashlib.sha256()
        for name, info in sorted(fsspec.filesystem("file").find(str(path), detail=True).items()):
            version = [info["size"], info["mtime"], None, None, None]
            digest.update(repr((name.removeprefix(str(path)), version)).encode())
        return hashlib.sha256(repr((digest.hexdigest(), inner, A.shape)).encode()).hexdigest()

    np.save(tmp_path / "a.npy", A)
    write_anndata(tmp_path / "a.h5ad", sp.csr_matrix(A))
    write_anndata(tmp_path / "a.zarr", sp.csr_matrix(A))
    for name, stamped, inner in ("a.npy", "", ""), ("a.h5ad", "", "X"), ("a.zarr", "X", "X"):
        found = open_matrix(tmp_path / name).fingerprint()
        assert found == released(tmp_path / name / stamped, inner)


def write_indirect(folder, kind):
    """Write main.h5, whose X lies in the file that is returned."""
    source = folder / "source.h5"
    write_h5(source, name="values")
    with h5py.File(folder / "main.h5", "w") as file:
        if kind == "link":
            file["X"] = h5py.ExternalLink("source.h5", "/values")
        elif kind == "soft link to link":
            file["other"], file["X"] = (
                h5py.ExternalLink("source.h5", "/"),
                h5py.SoftLink("other/values"),
            )
        elif kind == "raw":
            (source := folder / "source.bin").write_bytes(A.tobytes())
            file.create_dataset("X", A.shape, A.dtype, external=[(str(source), 0, A.nbytes)])
        else:
            layout = h5py.VirtualLayout(A.shape, A.dtype)
            values = h5py.VirtualSource("source.h5", "values", A.shape)
            if kind == "virtual":
                file["top"] = A[:5]
                layout[:5], layout[5:] = h5py.VirtualSource(".", "top", (5, 12)), values[5:]
            else:
                layout[:] = values
                with h5py.File(folder / "middle.h5", "w") as middle:
                    middle.create_virtual_dataset("values", layout)
                layout = h5py.VirtualLayout(A.shape, A.dtype)
                layout[:] = h5py.VirtualSource("middle.h5", "values", A.shape)
            file.create_virtual_dataset("X", layout)
    return source


@pytest.mark.parametrize("kind", ["link", "soft link to link", "raw", "virtual", "nested virtual"])
def test_hdf5_whose_values_are_in_another_file(tmp_path, check, kind):
    source = write_indirect(tmp_path, kind)
    matrix = open_matrix(tmp_path / "main.h5")
    check(matrix, A)
    before = matrix.fingerprint()
    touch(source)
    assert matrix.fingerprint() != before
    with serving(tmp_path) as url, pytest.raises(InputError, match="from another file"):
        open_matrix(f"{url}/main.h5")

    if kind == "raw":
        source.write_bytes(A[:-1].tobytes())
    else:
        write_h5(source, A[:-1], "values")
    with pytest.raises((StoreError, InputError), match=r"cut short|than there are|has changed"):
        sent(matrix).load()
    if kind != "raw":
        write_h5(source, name="renamed")
        with pytest.raises((NotFoundError, InputError), match=r"values in source|has changed"):
            sent(matrix).load()
    source.unlink()
    for read in sent(matrix).load, lambda: open_matrix(tmp_path / "main.h5"):
        with pytest.raises(NotFoundError, match=f"{source.name}.*cannot see"):
            read()


def test_a_source_that_only_the_clients_folder_leads_to(tmp_path, monkeypatch):
    for name in "file", "client", "worker":
        (tmp_path / name).mkdir()
    shutil.move(write_indirect(tmp_path / "file", "virtual"), tmp_path / "client")
    monkeypatch.chdir(tmp_path / "client")
    matrix = open_matrix(tmp_path / "file" / "main.h5")
    assert np.array_equal(matrix.load(), A)
    monkeypatch.chdir(tmp_path / "worker")
    with pytest.raises(NotFoundError, match=r"source\.h5"):
        sent(matrix).load()
    write_h5("source.h5", 2 * A, "values")
    with pytest.raises(InputError, match=r"leads to .*worker/source\.h5"):
        sent(matrix).load()


def test_numbered_sources_of_a_virtual_dataset(tmp_path):
    for number in range(3):
        write_h5(tmp_path / f"part{number}.h5", A[4 * number : 4 * number + 4])
    space = h5py.h5s.create_simple((0, 12), (h5py.h5s.UNLIMITED, 12))
    space.select_hyperslab((0, 0), (h5py.h5s.UNLIMITED, 1), (4, 1), (4, 12))
    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_virtual(space, b"part%b.h5", b"X", h5py.h5s.create_simple((4, 12)))
    with h5py.File(tmp_path / "main.h5", "w") as file:
        h5py.h5d.create(file.id, b"X", h5py.h5t.NATIVE_DOUBLE, space, dcpl=layout)
    matrix = open_matrix(tmp_path / "main.h5")
    assert np.array_equal(matrix.load(), A)
    (tmp_path / "part2.h5").unlink()
    with pytest.raises(InputError, match="has changed"):
        matrix.load()


@pytest.mark.parametrize("name", ["source.h5", "main.h5"])
def test_a_locked_file_is_named_as_such(tmp_path, name):
    write_indirect(tmp_path, "virtual")
    program = "import h5py, sys; f = h5py.File(sys.argv[1], 'r+'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program, tmp_path / name], **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(StoreError, match=f"{name} is locked"):
            open_matrix(tmp_path / "main.h5")
        writer.communicate(b"\n")
    assert np.array_equal(open_matrix(tmp_path / "main.h5").load(), A)


def write_zip(path, array):
    zarr.create_array(path.with_suffix(""), data=array, overwrite=True)
    shutil.make_archive(str(path.with_suffix("")), "zip", path.with_suffix(""))


WRITERS = {
    "a.npy": np.save,
    "a.h5": lambda path, array: write_h5(path, array, chunks=True),
    "a.zarr": lambda path, array: zarr.create_array(path, data=array, overwrite=True),
    "a.zip": write_zip,
    "csr.h5ad": lambda path, array: write_anndata(path, sp.csr_matrix(array)),
    "csr.zarr": lambda path, array: write_anndata(path, sp.csr_matrix(array)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_is_rewritten_after_opening(tmp_path, name):
    write, path, top = WRITERS[name], tmp_path / name, (range(3), range(12))
    write(path, A)
    matrix = open_matrix(path)
    assert np.array_equal(dense(matrix.read(*top)), A[:3])
    write(path, A[::-1])
    assert np.array_equal(dense(matrix.read(*top)), A[::-1][:3])
    assert np.array_equal(matrix.to_numpy(), A[::-1])
    for other in A.view(np.int64), A.reshape(6, 24), np.vstack([A, A]):
        write(path, other)
        for reader in matrix, sent(matrix):
            with pytest.raises(InputError, match="has changed since it was opened"):
                reader.load()


@pytest.mark.parametrize("name", ["a.h5ad", "a.zarr", "a.npy"])
def test_a_file_that_is_rewritten_in_the_other_order(tmp_path, name):
    path = tmp_path / name
    write = np.save if name == "a.npy" else write_anndata
    write(path, A if name == "a.npy" else sp.csr_matrix(A))
    matrix = open_matrix(path)
    write(path, np.asfortranarray(A) if name == "a.npy" else sp.csc_matrix(A))
    for reader in matrix, sent(matrix):
        with pytest.raises(InputError, match="has changed"):
            reader.load()


@pytest.mark.parametrize("name", WRITERS)
def test_no_name_is_a_pattern(tmp_path, s3, name):
    fs, root = Location(*s3).filesystem()
    for folder, array in ("m[12]*", A), ("m1", 2 * A):
        (tmp_path / folder).mkdir()
        WRITERS[name](tmp_path / folder / name, array)
    for file in (path for path in tmp_path.rglob("*") if path.is_file()):
        if name in file.parts and not {"obs", "var"} & set(file.parts):
            fs.put_file(str(file), f"{root}/{file.relative_to(tmp_path)}")
    for top in tmp_path, s3.url:
        matrix = open_matrix(f"{top}/m[12]*/{name}", storage_options=s3.storage_options)
        before = matrix.fingerprint()
        (Location(top, s3.storage_options) / "m1" / name).remove()
        assert np.array_equal(matrix.to_numpy(), A) and matrix.fingerprint() == before


@pytest.mark.parametrize(
    ("folders", "missing", "ranges"), [(404, 404, True), (403, 403, True), (200, 404, False)]
)
def test_arrays_over_http(tmp_path, folders, missing, ranges):
    for name in "a.npy", "csr.h5ad", "csr.zarr":
        WRITERS[name](tmp_path / name, A)
    write_anndata(tmp_path / "old.zarr", sp.csc_matrix(A), version=2)
    zarr.create_array(tmp_path / "sharded", data=A, chunks=(3, 4), shards=(6, 12))
    with serving(tmp_path, folders, missing, ranges) as url:
        for name in "a.npy", "csr.h5ad", "csr.h5ad/X", "csr.zarr", "old.zarr/X", "sharded":
            matrix = sent(open_matrix(f"{url}/{name}"))
            assert np.array_equal(dense(matrix.read(range(4, 8), range(2, 7))), A[4:8, 2:7])
        with pytest.raises(InputError, match=r"no matrix at 'layers/typo'\. It holds X\."):
            open_matrix(f"{url}/csr.zarr/layers/typo")


def test_a_chunk_that_a_server_withholds_is_not_read_as_zeros(tmp_path):
    zarr.create_array(tmp_path / "a", data=np.eye(4), chunks=(2, 2))
    with serving(tmp_path) as url:
        assert np.array_equal(open_matrix(f"{url}/a").load(), np.eye(4))
    with serving(tmp_path, missing=403) as url, pytest.raises(StoreError, match="403"):
        open_matrix(f"{url}/a").load()


@pytest.mark.parametrize("name", ["a.npy", "a.zarr", "csr.zarr", "a.mtx"])
def test_changes_are_seen_over_http_within_one_second(tmp_path, name):
    def write_text(path, array):
        path.write_text(f"%%MatrixMarket matrix array real general\n1 1\n{abs(array.sum()):.3f}\n")

    write, found = WRITERS.get(name, write_text), []
    with serving(tmp_path) as url:
        for array in A, A, np.where(A > 0, 2 * A, A):
            write(tmp_path / name, array)
            for path in tmp_path.rglob("*"):
                os.utime(path, (10**9, 10**9))
            found.append(open_matrix(f"{url}/{name}").fingerprint())
    assert found[0] == found[1] != found[2]


def test_a_large_file_over_http_is_told_by_its_date(tmp_path, monkeypatch):
    monkeypatch.setattr(stamping, "_LARGEST_DOWNLOAD", 10)
    np.save(tmp_path / "a.npy", A)
    with serving(tmp_path) as url:
        matrix = open_matrix(f"{url}/a.npy")
        before = matrix.fingerprint()
        touch(tmp_path / "a.npy")
        assert matrix.fingerprint() != before


@pytest.mark.parametrize("name", ["a.h5ad", "a.zarr"])
def test_a_mistyped_path_lists_the_matrices(tmp_path, name):
    data = anndata.AnnData(A, layers={"counts": sp.csr_matrix(A)}, obsm={"pca": A[:, :2]})
    data.raw, data.obsm["table"] = data, data.obs.assign(size=1)
    (data.write_h5ad if name == "a.h5ad" else data.write_zarr)(tmp_path / name)
    with pytest.raises(InputError, match=r"It holds X, raw/X, layers/counts, obsm/pca\. "):
        open_matrix(tmp_path / name / "layers" / "count")


@pytest.mark.parametrize("compressor", ["blosc", "zstd", "gzip", None])
def test_a_chunk_of_the_wrong_length_is_refused(tmp_path, compressor):
    options = {"zarr_format": 2, "compressors": compressor and {"id": compressor}}
    zarr.create_array(tmp_path / "a", data=A, chunks=(6, 12), **options)
    zarr.create_array(tmp_path / "b", data=A, chunks=(5, 12), **options)
    sound = (tmp_path / "a/0.0").read_bytes()
    for content in (tmp_path / "b/0.0").read_bytes(), sound[:-9], b"":
        (tmp_path / "a/0.0").write_bytes(content)
        with pytest.raises(StoreError, match="Cannot read"):
            open_matrix(tmp_path / "a").load()


def test_zarr_chunks_are_never_unpickled(tmp_path):
    zarr.create_array(tmp_path, data=A, zarr_format=2, compressors={"id": "pickle"})
    with pytest.raises(InputError, match="pickled"):
        open_matrix(tmp_path)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia", "bsr"])
@pytest.mark.parametrize("dtype", [">f8", ">i2", ">c8"])
def test_big_endian_scipy_arrays(tmp_path, check, layout, dtype):
    expected = random_matrix((6, 8), 0.5, dtype[1:])
    array = expected.asformat(layout, copy=True)
    array.data = array.data.astype(dtype)
    sp.save_npz(tmp_path / "a.npz", array)
    check(open_matrix(array), expected)
    check(open_matrix(tmp_path / "a.npz"), expected)
    assert array.dtype == dtype


def test_an_npz_that_is_rewritten_after_opening(tmp_path):
    sp.save_npz(path := tmp_path / "a.npz", sp.csr_array(A.astype("i8")))
    matrix = open_matrix(path)
    for other in sp.csc_array(A.astype("i8")), sp.csr_array(A):
        sp.save_npz(path, other)
        with pytest.raises(InputError, match="has changed"):
            matrix.load()
