"""Quadratic consistency optimization: equations (10)–(12) of Wersing 2002."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag, cho_solve
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxbind import devices
from jaxbind._checks import check_finite, check_positive, check_shape, known, warn
from jaxbind.learning.conditions import Conditions, Example, labelled, stacks_of, take

__all__ = ["Moments", "moments", "solve"]

_HIGHEST = jax.lax.Precision.HIGHEST
_JITTER = 1e-5  # keeps a float32 Cholesky factor real; refinement takes it out again
_REFINEMENTS = 4


class Moments(eqx.Module):
    """All that QCO keeps of its examples. Moments add, subtract and scale, and `sum` works."""

    __array_ufunc__ = None  # makes NumPy leave `number * moments` to us

    a: Float[Array, "*batch k k"]  # A = Σ w Z Zᵀ
    z: Float[Array, "*batch k"]  # Σ w Z
    weight: Float[Array, "*batch"]  # Σ w: with unit weights, the number of conditions

    def __add__(self, other: "Moments | int") -> "Moments":
        if not isinstance(other, Moments):  # `sum` begins with 0
            return self if isinstance(other, int) and other == 0 else NotImplemented
        if len(counts := {np.shape(each.z)[-1] for each in (self, other)}) > 1:
            raise ValueError(f"the bases must have one number of terms, not {sorted(counts)}")
        return jax.tree.map(jnp.add, self, other)

    def __mul__(self, factor: ArrayLike) -> "Moments":
        """The same conditions, weighing `factor` times more."""
        return jax.tree.map(lambda x: x * factor, self)

    def __sub__(self, other: "Moments") -> "Moments":
        return self + other * -1 if isinstance(other, Moments) else NotImplemented

    def __truediv__(self, divisor: ArrayLike) -> "Moments":
        return self * (1 / divisor)

    __radd__ = __add__
    __rmul__ = __mul__

    def b(self, margin: ArrayLike) -> Float[Array, "*batch k"]:
        """B = 2κ Σ w Z."""
        return 2 * self.z * margin

    def cost(self, coefficients: Float[Array, " k"], margin: ArrayLike) -> Float[Array, ""]:
        """Equation (12). Its constant is κ² for each condition, where the paper prints one κ²."""
        linear = jnp.matmul(self.a, coefficients, precision=_HIGHEST) + self.b(margin)
        return jnp.sum(linear * coefficients) + margin**2 * self.weight


class Problem(NamedTuple):
    """What a learner that iterates is given beside the examples."""

    moments: Moments
    margin: Array
    ridge: Array
    prior: Float[Array, " k"]
    start: Float[Array, " k"]


def _over_stack(function: Callable[[Example], PyTree], stack: Example) -> PyTree:
    stack, function = devices.whole(stack), eqx.filter_jit(function)  # traced once, used twice
    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: function(take(stack, 0))))
    arrays, rest = eqx.partition(stack, eqx.is_array)

    def add(so_far: PyTree, one: Example) -> tuple[PyTree, None]:
        # Unlabelled examples, which pad a stack to a size already compiled, cost nothing.
        more = jax.lax.cond(labelled(one), lambda: function(eqx.combine(one, rest)), lambda: zero)
        return so_far + more, None

    return jax.lax.scan(add, zero, arrays)[0]


def _over_mesh(function: Callable[[Example], PyTree], stack: Example, mesh: Mesh) -> PyTree:
    stack, count = devices.lengthened(stack, mesh.size)
    labels = jnp.where(jnp.arange(len(stack.labels))[:, None] < count, stack.labels, -1)
    stack = eqx.tree_at(lambda each: each.labels, stack, labels)
    return devices.split_over(mesh, eqx.Partial(_over_stack, function), stack, jax.lax.psum)


def total(
    function: Callable[[Example], PyTree], stacks: Sequence[Example], mesh: Mesh | None
) -> PyTree:
    """The sum of `function` over all labelled examples, one at a time on each device."""
    if mesh is None:
        return sum(_over_stack(function, stack) for stack in stacks)
    return sum(_over_mesh(function, stack, mesh) for stack in stacks)


def _moments_of(conditions: Conditions, example: Example) -> Moments:
    z, weights = conditions(example)
    weighted = z * weights[:, None]
    blocks = jnp.einsum("bic,bjc->bij", weighted, z, precision=_HIGHEST)
    return Moments(block_diag(*blocks), weighted.sum(2).ravel(), weights.sum())


@eqx.filter_jit
def _accumulate(stack: Example, conditions: Conditions, mesh: Mesh | None) -> Moments:
    return total(eqx.Partial(_moments_of, conditions), [stack], mesh)


def moments(
    examples: Example | Sequence[Example], conditions: Conditions, *, mesh: Mesh | None = None
) -> Moments:
    """Sum A and B over an example, a stack, or a list of any sizes.

    Only one example's rows are held at a time. With a `mesh`, each of its devices sums a share.
    """
    stacks = stacks_of(examples)
    for stack in stacks:
        conditions.check(stack)
    labels = [known(stack.labels) for stack in stacks]
    if all(each is not None and (each < 0).all() for each in labels):
        warn("no example has a label of 0 or more, so nothing is learned from them")
    first, *others = (_accumulate(stack, conditions, mesh) for stack in stacks)
    return sum(others, first)


def factorise(moments: Moments, ridge: ArrayLike) -> tuple[Array, Array, Array]:
    """A + ridge; the scale that makes its diagonal 1; and the scaled matrix's Cholesky factor."""
    matrix = moments.a + jnp.diag(jnp.broadcast_to(ridge, moments.z.shape))
    diagonal = jnp.diag(matrix)
    scale = jax.lax.stop_gradient(jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1)))
    scaled = scale[:, None] * matrix * scale[None] + _JITTER * jnp.eye(len(scale))
    return matrix, scale, jnp.linalg.cholesky(scaled)


@jax.jit
def _solve(moments: Moments, margin: ArrayLike, ridge: ArrayLike, prior: Array) -> Array:
    matrix, scale, factor = factorise(moments, ridge)
    target = -jnp.matmul(moments.a, prior, precision=_HIGHEST) - moments.b(margin) / 2
    change = jnp.zeros_like(prior)
    for _ in range(_REFINEMENTS):
        residual = target - jnp.matmul(matrix, change, precision=_HIGHEST)
        change += scale * cho_solve((factor, True), scale * residual)
    return prior + change


def check_problem(moments: Moments, ridge: ArrayLike, prior: ArrayLike | None) -> Array:
    """Raise if the problem has no single answer; return the prior, 0 by default."""
    check_finite(moments.a, "the basis terms' products")
    prior = jnp.zeros_like(moments.z) if prior is None else prior
    check_shape(prior, moments.z.shape, "prior")
    check_finite(prior, "prior")
    check_positive(ridge, "ridge", or_zero=True)
    if np.size(ridge) > 1:
        check_shape(ridge, moments.z.shape, "ridge, one number or one for each coefficient,")
    a, added = known(moments.a), known(ridge)
    if a is not None and added is not None and not added.any():
        size = np.sqrt(np.diag(a).astype(float))
        if not size.all() or np.linalg.eigvalsh(a / np.outer(size, size))[0] < 1e-6:
            raise ValueError(
                "the QCO problem is singular: on these examples some basis terms are unused or "
                "depend on others. Give a ridge above 0, drop those terms, or add examples"
            )
    return jnp.asarray(prior, float)


def solve(
    moments: Moments,
    *,
    margin: ArrayLike = 1.0,
    ridge: ArrayLike = 1e-3,
    prior: ArrayLike | None = None,
) -> Float[Array, " k"]:
    """The coefficients c that minimise Σ w (Z c + κ)² + Σ ridge (c − prior)².

    One linear solve, which can be jitted, vmapped and differentiated. `margin` is κ; without a
    prior, c is proportional to it. `ridge` is one number, or one for each coefficient.
    """
    check_positive(margin, "margin", or_zero=True)
    return _solve(moments, margin, ridge, check_problem(moments, ridge, prior))
