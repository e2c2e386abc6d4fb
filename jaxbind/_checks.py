"""Checks on values. They raise outside `jit`; inside it values are unknown and pass."""

from typing import Any

import jax
import numpy as np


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
    if array is not None and not np.isfinite(array).all():
        count = np.count_nonzero(~np.isfinite(array))
        raise ValueError(f"{name}: {count} values are NaN or infinite; replace them")


def check_shape(value: Any, shape: tuple[int, ...], name: str) -> None:
    if np.shape(value) != shape:
        raise ValueError(f"{name} must have shape {shape}, not {np.shape(value)}")
