"""Checks on values. They raise outside `jit`; inside it values are unknown and pass."""

import sys
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbind.errors import InputWarning

_LIBRARIES = "jaxbind", "equinox", "jaxtyping", "jax"


def known(value: Any) -> np.ndarray | None:
    """The value as a NumPy array, or None while it is being traced or lies on other hosts."""
    if isinstance(value, jax.core.Tracer):  # pyright: ignore
        return None
    if isinstance(value, jax.Array) and not (
        value.is_fully_addressable or value.is_fully_replicated
    ):
        return None
    return np.asarray(value)


def check_finite(value: Any, name: str) -> None:
    array = known(value)
    if array is not None and array.dtype.kind in "cOSU":
        raise ValueError(f"{name} must be real numbers, not {array.dtype}")
    if array is not None and not np.isfinite(array).all():
        count = np.count_nonzero(~np.isfinite(array))
        raise ValueError(f"{name}: {count} values are NaN or infinite; replace them")


def check_count(value: Any, name: str) -> None:
    """Raise unless it is an integer above 0."""
    array = known(value)
    if array is not None and (array.shape or array.dtype.kind not in "iu" or array < 1):
        raise ValueError(f"{name} must be at least 1, and an integer, not {value!r}")


def check_positive(value: Any, name: str, *, or_zero: bool = False) -> None:
    check_finite(value, name)
    array = known(value)
    if array is not None and ((array < 0) if or_zero else (array <= 0)).any():
        raise ValueError(f"{name} must {'not be negative' if or_zero else 'be above 0'}")


def check_shape(value: Any, shape: tuple[int, ...], name: str) -> None:
    if np.shape(value) != shape:
        raise ValueError(f"{name} must have shape {shape}, not {np.shape(value)}")


def per_feature(value: Any, size: int, name: str) -> jax.Array:
    """One float for each feature, from one for all or for each. None may be negative."""
    check_positive(value, name, or_zero=True)
    if np.ndim(value):
        check_shape(value, (size,), name)
    return jnp.broadcast_to(jnp.asarray(value, float), size)


def check_whole(value: Any, name: str) -> None:
    """Raise unless a cast to JAX's integers keeps every value."""
    array = known(value)
    if array is None:
        return
    kind = jax.dtypes.canonicalize_dtype(int)
    with np.errstate(invalid="ignore"):
        changed = array.astype(kind) != array
    if changed.any():
        raise ValueError(f"{name} must be whole numbers that fit {kind}, not {array[changed][0]}")


def check_symmetric(matrices: Any, name: str) -> None:
    array = known(matrices)
    if array is None or not array.size:
        return
    array = array.astype(np.float32)
    if np.abs(array - array.mT).max() > 1e-4 * np.abs(array).max():
        raise ValueError(f"{name} is not symmetric; use (f + f.T) / 2")


def warn(message: str) -> None:
    """An `InputWarning` at the first line outside the libraries, so that each call shows it."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InputWarning, stacklevel=level)
