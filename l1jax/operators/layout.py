"""Reads an image, or a zero-filled transform of one, as the flat vector that it stands for."""

import math
import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs


class Layout(NamedTuple):
    """A vector is a flattened array of this `shape`, or its entries at `rows`."""

    shape: tuple[int, ...]
    rows: Array | None = None


def flatten(array: Any, name: str, length: int, layout: Layout | None, batched: bool = True) -> Any:
    """An array in the layout as a vector, or a batch of them as rows. Any other is left as it is.

    What already is a vector of `length`, or a batch of such vectors, keeps that meaning.
    """
    if layout is None:
        return array
    if array.ndim in (1, 2) and array.shape[-1] == length:
        _warn_if_zero_filled(array, name, layout)
        return array
    size = math.prod(layout.shape)
    for shape in (layout.shape, (size,), (size, 1)):
        extra = array.ndim - len(shape)
        if 0 <= extra <= batched and array.shape[extra:] == shape:
            flat = array.reshape(*array.shape[:extra], size)
            return flat if layout.rows is None else _sampled(flat, name, layout.rows)
    return array


def _sampled(flat: Any, name: str, rows: Array) -> Any:
    traced = _inputs.is_traced(flat, rows)
    xp: Any = jnp if traced else np
    flat, rows = xp.asarray(flat), xp.asarray(rows)
    if rows.ndim == 1:
        kept = flat[..., rows]
    else:
        flat = xp.broadcast_to(flat, (len(rows), flat.shape[-1]))
        kept = xp.take_along_axis(flat, rows, -1)
    lossless = xp.count_nonzero(kept, -1) == xp.count_nonzero(flat, -1)
    if traced:  # nothing can be refused here, but NaN makes a problem invalid
        return jnp.where(lossless[..., None], kept.astype(_inputs.floating_dtype(kept)), jnp.nan)
    if not np.all(lossless):
        if np.count_nonzero(~np.isfinite(flat)) > np.count_nonzero(~np.isfinite(kept)):
            raise ValueError(
                f"{name} has NaN or infinity at entries that are not sampled, such as an image's "
                f"holes. Fill those with zeros: np.where(np.isfinite({name}), {name}, 0)."
            )
        raise ValueError(
            f"{name} has the size of the whole transform, but is not zero outside the "
            f"{rows.shape[-1]} sampled rows. Check that it and the mask are centred alike, or give "
            f"the samples alone: {name}.ravel()[rows]."
        )
    return kept


def _warn_if_zero_filled(array: Any, name: str, layout: Layout) -> None:
    if layout.rows is None or array.shape != layout.shape or array.size == layout.rows.shape[-1]:
        return
    if _inputs.is_traced(array, layout.rows):
        return
    flat = np.ravel(np.asarray(array))
    if 0 < np.count_nonzero(flat) == np.count_nonzero(flat[np.asarray(layout.rows)]):
        warnings.warn(
            f"{name} of shape {array.shape} is read as a batch of {len(array)} vectors, but could "
            f"also be one zero-filled image. For the image, give {name}.ravel().",
            stacklevel=2,
        )
