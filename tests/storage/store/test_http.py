import fsspec
import numpy as np
import pytest
import zarr

from gcepc_storage.convert import convert
from gcepc_storage.errors import MissingDependencyError, NotFoundError, StoreError
from gcepc_storage.opening import open_matrix
from gcepc_storage.places.location import Location
from http_support import serving
from support import dense, random_matrix


@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize(("folders", "missing"), [(404, 404), (403, 404), (403, 403), (200, 404)])
def test_stores_open_whatever_a_folder_answers(tmp_path, folders, missing, ranges):
    array = random_matrix((300, 200), 0.5)
    convert(array, tmp_path / "ours.zarr")
    zarr.create_array(tmp_path / "plain.zarr", data=dense(array))
    with serving(tmp_path, folders, missing, ranges) as url:
        for name in ("ours.zarr", "plain.zarr"):
            store = Location(url) / name
            assert store.exists() and not store.is_file() and (store / "zarr.json").is_file()
            assert not (store / "absent").exists()
            found = open_matrix(store.url).read(range(100, 290), range(200))
            assert np.array_equal(dense(found), dense(array)[100:290])
        with pytest.raises(NotFoundError, match="403 Forbidden" if missing == 403 else "not exist"):
            open_matrix(f"{url}/absent.zarr")


@pytest.mark.parametrize("status", [401, 500])
def test_a_refusal_or_an_outage_is_not_taken_for_absence(tmp_path, status):
    with serving(tmp_path, missing=status) as url, pytest.raises(StoreError, match=str(status)):
        open_matrix(f"{url}/m.zarr")


@pytest.mark.parametrize("scheme", ["http", "s3"])
def test_a_missing_package_names_its_extra(monkeypatch, scheme):
    def without_package(url, **options):
        raise ImportError("a package is missing")

    monkeypatch.setattr(fsspec.core, "url_to_fs", without_package)
    with pytest.raises(MissingDependencyError, match=f"the extra '{scheme}'"):
        open_matrix(f"{scheme}://127.0.0.1/m.zarr")
