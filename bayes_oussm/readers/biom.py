"""BIOM files, in HDF5 and in JSON. A QIIME 2 feature table is one, zipped."""

from __future__ import annotations

import io
import json
from pathlib import Path
from typing import Any

import biom
import h5py
import numpy as np
from scipy import sparse

from bayes_oussm.data.limits import check_file_size, check_memory, check_table
from bayes_oussm.errors import InputError
from bayes_oussm.readers.counts import Counts

_BYTES_PER_NAME = 1000  # The library keeps a dict for each feature and sample.
_BYTES_PER_JSON_BYTE = 40


def load_biom(name: str, content: bytes | Path) -> Counts:
    """The counts, and the taxonomy if the file has one."""
    try:
        is_json = isinstance(content, bytes) and not content.startswith(b"\x89HDF")
        table = _from_json(name, content) if is_json else _from_hdf5(name, content)
    except InputError:
        raise
    except Exception as error:  # The library passes on whatever it meets, and has errors of its own.
        raise InputError(f"{name} is not a BIOM table, or it is damaged ({error!r:.200}).") from error
    features, samples = (list(map(str, table.ids(axis))) for axis in ("observation", "sample"))
    if not features or not samples:
        raise InputError(f"{name} has no {'samples' if features else 'features'}.")
    entries = sparse.coo_array(table.matrix_data, dtype=float)
    if (bad := ~((entries.data >= 0) & np.isfinite(entries.data))).any():
        i = bad.argmax()
        raise InputError(
            f"{name}, feature {features[entries.row[i]]!r}, sample {samples[entries.col[i]]!r}: "
            f"{entries.data[i]:g} is no count."
        )
    lineages = [_lineage(about) for about in table.metadata(axis="observation") or ()]
    return Counts(features, samples, sparse.csc_array(entries), lineages if any(lineages) else None)


def _lineage(about: Any) -> str:
    levels = next((x for key, x in (about or {}).items() if key.lower() in ("taxonomy", "taxon")), None)
    if levels is None or isinstance(levels, str):
        return levels or ""
    return ";".join(map(str, levels))


def _from_json(name: str, content: Any) -> Any:
    check_memory(_BYTES_PER_JSON_BYTE * len(content), f"Reading {name}")
    given: dict[str, Any] = {"type": None, "date": None, "generated_by": None, "matrix_element_type": "float"}
    given |= json.loads(content)
    rows, columns = ([{"metadata": None} | entry for entry in given[axis]] for axis in ("rows", "columns"))
    check_table(max(len(rows), len(columns)), 1, name)
    return biom.Table.from_json(
        given | {"rows": rows, "columns": columns, "shape": (len(rows), len(columns))}
    )


def _from_hdf5(name: str, content: bytes | Path) -> Any:
    with h5py.File(content if isinstance(content, Path) else io.BytesIO(content)) as file:
        # HDF5 compresses, so the size of the file says nothing of what it expands to.
        arrays: list[Any] = []
        file.visititems(lambda _, item: arrays.append(item) if isinstance(item, h5py.Dataset) else None)
        size = sum(array.nbytes * (10 if array.dtype.kind == "O" else 1) for array in arrays)
        check_file_size(size, name)
        shape = len(file["observation/ids"]), len(file["sample/ids"])
        check_table(max(shape), 1, name)
        check_memory(3 * size + _BYTES_PER_NAME * sum(shape), f"Reading {name}")
        if tuple(file.attrs["shape"]) != shape:
            raise ValueError("its shape is not that of its names")
        # The library hands these to compiled code unchecked.
        for axis, sides in (("observation", shape), ("sample", shape[::-1])):
            parts = tuple(file[f"{axis}/matrix/{part}"][()] for part in ("data", "indices", "indptr"))
            sparse.csr_array(parts, shape=sides).check_format()
        return biom.Table.from_hdf5(file)
