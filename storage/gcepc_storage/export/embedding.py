"""A PCA as an .h5ad file, with each part where scanpy puts it. The file has no `X`."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..matrices.labels import Labels
from ..matrices.matrix import Matrix
from ..matrices.windowed import Windowed
from ..opening import open_matrix
from ..places.location import Location
from .anndata_files import SCORES, encoding, import_h5py, write_dense, write_skeleton
from .publish import drafting


@dataclasses.dataclass(frozen=True)
class Embedding:
    scores: Matrix
    components: np.ndarray
    """With a row for each."""
    column_labels: Labels | None
    variance: np.ndarray
    variance_ratio: np.ndarray
    centred: bool


def export_embedding(embedding: Embedding, target: Location, overwrite: bool) -> Matrix:
    """Write it by way of a draft, and open the scores there."""
    with drafting(target) as draft:
        with target.naming_errors("write"):
            _write(embedding, draft.file)
        draft.publish("h5ad", overwrite)
    scores = open_matrix((target / SCORES).url, storage_options=target.storage_options)
    return scores.replace(labels=embedding.scores.labels)


def _write(embedding: Embedding, draft: Location) -> None:
    scores, h5py = embedding.scores, import_h5py(draft)
    assert isinstance(scores, Windowed)
    shape = scores.shape[0], embedding.components.shape[1]
    with h5py.File(draft.url, "w", locking=False) as file:
        write_skeleton(file, shape, (scores.labels[0], embedding.column_labels))
        for name in "uns/pca", "uns/pca/params":
            file.create_group(name).attrs.update(encoding("dict", "0.1.0"))
        file["uns/pca/params/zero_center"] = embedding.centred
        file["uns/pca/params/zero_center"].attrs.update(encoding("numeric-scalar", "0.2.0"))
        arrays = {
            "varm/PCs": embedding.components.T,
            "uns/pca/variance": embedding.variance,
            "uns/pca/variance_ratio": embedding.variance_ratio,
        }
        for name, array in arrays.items():
            file.create_dataset(name, data=array).attrs.update(encoding("array", "0.2.0"))
        write_dense(scores, file, SCORES)
