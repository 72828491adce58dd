"""Files of named arrays, MATLAB's .mat and NumPy's .npz: a matrix of values, and perhaps a mask."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._errors import InputError
from ..faults import option, reading, shown
from ..objects.arrays import check_indices, check_real, checked_shape, open_dense
from ..objects.columns import open_columns
from ..objects.kinds import open_array
from ..objects.sparse import open_sparse
from ..options import ReadOptions
from ..source import Source
from ..tables.names import folded
from .listing import Archive
from .npy import StoredArray, open_npy
from .siblings import Opened

_MASK_NAMES = ("w", "mask", "omega", "observed", "obs", "known", "weights")


def open_npz(archive: Archive, options: ReadOptions, pairs: bool) -> Opened:
    arrays = {member.removesuffix(".npy"): StoredArray.of(archive.member(member)) for member in archive.names}
    shapes = {name: array.shape for name, array in arrays.items()}
    chosen = options.variables or tuple(arrays)
    if len(chosen) == 1 and chosen[0] in arrays and options.weight_column not in arrays:
        return Opened(open_npy(arrays[chosen[0]], options, pairs), f"values from {shown(chosen[0])}")
    return open_variables(archive.name, shapes, lambda name: arrays[name].whole(), options, pairs)


def open_variables(
    name: str, shapes: Mapping[str, tuple], load: Callable[[str], Any], options: ReadOptions, pairs: bool
) -> Opened:
    """Choose among the numeric variables with these shapes, and load only those that are needed."""
    matrices = [key for key, shape in shapes.items() if len(shape) == 2 and min(shape) > 1]
    vectors = [key for key, shape in shapes.items() if key not in matrices and max(shape, default=0) > 1]
    if not (options.variables or matrices) and len(vectors) >= 2:
        columns = [np.ravel(load(key)) for key in vectors]
        return Opened(open_columns(name, vectors, columns, options, pairs), "a table of its vectors")
    if options.weight_column in matrices and options.weight_column not in options.variables:
        matrices.remove(options.weights)
        weights = load(options.weights)
        _check_sound(f"{name}, variable {shown(options.weights)}", weights)
        options = replace(options, weights=weights)
    chosen = options.variables or matrices or vectors
    listing = ", ".join(f"{shown(key)} ({' x '.join(map(str, shapes[key]))})" for key in list(shapes)[:10])
    unclear = InputError(
        f"{name} has the numeric variables {listing or '(none)'}. Name the matrix of values and, if there is "
        f"one, the mask that is 1 where a value is observed, as in {option('variables', 'M,W')}."
    )
    if not 1 <= len(chosen) <= 2 or not set(chosen) <= shapes.keys():
        raise unclear
    if len({checked_shape(name, shapes[key]) for key in chosen}) > 1:
        raise unclear
    arrays = {key: load(key) for key in chosen}
    for key, array in arrays.items():
        _check_sound(f"{name}, variable {shown(key)}", array)
    if len(chosen) == 1:
        (key, array), *_ = arrays.items()
        source = (open_sparse if hasattr(array, "tocoo") else open_array)(array, name, options, pairs)
        return Opened(source, f"values from {shown(key)}")
    masks = [key for key in (chosen[1:] if options.variables else chosen) if _is_mask(arrays[key])]
    if not options.variables and (len(masks) == 2 or any(map(_may_mark_gaps, masks))):
        masks = [key for key in masks if folded(key) in _MASK_NAMES and not _may_mark_gaps(key)]
    if len(masks) != 1:
        raise unclear
    mask = arrays.pop(masks[0])
    (key, values), *_ = arrays.items()
    source = _masked(name, values, mask, options, pairs, given=bool(options.variables))
    return Opened(source, f"values from {shown(key)} where {shown(masks[0])} is 1")


def _check_sound(name: str, array: Any) -> None:
    check_real(name, array.dtype)
    if hasattr(array, "indptr"):
        with reading(name):
            check_indices(array)


def _is_mask(array: Any) -> bool:
    values = array.data if hasattr(array, "tocoo") else array
    return bool(((values == 0) | (values == 1)).all())


def _may_mark_gaps(name: str) -> bool:
    return any(word in folded(name) for word in ("miss", "nan", "hidden", "unobs", "unknown", "test"))


def _masked(name: str, values: Any, mask: Any, options: ReadOptions, pairs: bool, given: bool) -> Source:
    """The values under the mask. There a sparse matrix's absent entries are observed zeros."""
    if hasattr(values, "tocoo") or hasattr(mask, "tocoo"):
        import scipy.sparse

        rows, cols = mask.nonzero()
        values = scipy.sparse.csr_array(values) if hasattr(values, "tocoo") else values
        observed = np.asarray(values[rows, cols] if len(rows) else [], values.dtype)
        return open_sparse(scipy.sparse.coo_array((observed, (rows, cols)), mask.shape), name, options, pairs)
    under = values[mask != 0]
    if not given and len(under) and not np.nan_to_num(under).any() and np.nan_to_num(values).any():
        raise InputError(
            f"{name}: every value under its mask is zero or NaN, so the mask seems to mark the gaps. "
            "Save a mask that is 1 where a value is observed."
        )
    return open_dense(np.ma.array(values, mask=mask == 0), name, options, pairs)
