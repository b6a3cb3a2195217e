"""Compression that HDF5 does not bring itself: Blosc, Zstandard, LZ4 and others of hdf5plugin."""

from __future__ import annotations

import importlib
from typing import Any

import h5py

from ...errors import InputError, MissingDependencyError
from ...messages import brief


def load_filters(dataset: Any, name: str) -> None:
    """Make the dataset readable in this process, which may be a worker."""
    layout = dataset.id.get_create_plist()
    for number, _, _, title in map(layout.get_filter, range(layout.get_nfilters())):
        if h5py.h5z.filter_avail(number):
            continue
        what = f"{name} is compressed with the HDF5 filter {number}"
        what += f" ({brief(title.decode(errors='replace'))})" if title else ""
        try:
            # Importing it registers its filters.
            importlib.import_module("hdf5plugin")
        except ImportError:
            raise MissingDependencyError(
                f"{what}, which h5py lacks. Install hdf5plugin, on the workers too. It is in the "
                "extra 'hdf5' of gcepc-dask."
            ) from None
        if not h5py.h5z.filter_avail(number):
            raise InputError(
                f"{what}, which neither h5py nor hdf5plugin has. Name its folder in "
                "HDF5_PLUGIN_PATH, on the workers too, or save the file with gzip."
            )
