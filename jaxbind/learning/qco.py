"""Quadratic consistency optimization: equations (10)–(12) of Wersing 2002."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag, cho_solve
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float

from jaxbind import devices
from jaxbind._checks import check_finite, check_shape, known
from jaxbind.learning.conditions import Conditions, Example

__all__ = ["Moments", "moments", "solve"]

_HIGHEST = jax.lax.Precision.HIGHEST
_JITTER = 1e-5  # keeps a float32 Cholesky factor real; refinement takes it out again
_REFINEMENTS = 4


class Moments(eqx.Module):
    """All that QCO keeps of its examples. The moments of more examples are added with `+`."""

    a: Float[Array, "*batch k k"]  # A = Σ w Z Zᵀ
    z: Float[Array, "*batch k"]  # Σ w Z
    weight: Float[Array, "*batch"]  # Σ w: with unit weights, the number of conditions

    def __add__(self, other: "Moments") -> "Moments":
        return jax.tree.map(jnp.add, self, other)

    def __mul__(self, factor: ArrayLike) -> "Moments":
        """The same conditions, weighing `factor` times more."""
        return jax.tree.map(lambda x: x * factor, self)

    def b(self, margin: ArrayLike) -> Float[Array, "*batch k"]:
        """B = 2κ Σ w Z."""
        return 2 * self.z * margin

    def cost(self, coefficients: Float[Array, " k"], margin: ArrayLike) -> Float[Array, ""]:
        """Equation (12). Its constant is κ² for each condition, where the paper prints one κ²."""
        linear = jnp.matmul(self.a, coefficients, precision=_HIGHEST) + self.b(margin)
        return jnp.sum(linear * coefficients) + margin**2 * self.weight


@eqx.filter_jit
def _accumulate(examples: Example, conditions: Conditions) -> Moments:
    def of(example: Example) -> Moments:
        z, weights = conditions(example)
        weighted = z * weights[:, None]
        blocks = jnp.einsum("bic,bjc->bij", weighted, z, precision=_HIGHEST)
        return Moments(block_diag(*blocks), weighted.sum(2).ravel(), weights.sum())

    if examples.labels.ndim == 1:
        return of(examples)
    arrays, rest = eqx.partition(examples, eqx.is_array)
    shapes = jax.eval_shape(
        lambda x: of(eqx.combine(jax.tree.map(lambda y: y[0], x), rest)), arrays
    )
    zero = jax.tree.map(jnp.zeros_like, shapes)

    def add(total: Moments, one: Example) -> tuple[Moments, None]:
        # Unlabelled examples, which pad a stack to a size already compiled, cost nothing.
        labelled = jnp.any(one.labels >= 0)
        return total + jax.lax.cond(
            labelled, lambda: of(eqx.combine(one, rest)), lambda: zero
        ), None

    return jax.lax.scan(add, zero, arrays)[0]


@eqx.filter_jit
def _accumulate_over(mesh: Mesh, examples: Example, conditions: Conditions) -> Moments:
    examples, count = devices.lengthened(examples, mesh.size)
    labels = jnp.where(jnp.arange(len(examples.labels))[:, None] < count, examples.labels, -1)
    return devices.split_over(
        mesh,
        lambda share: _accumulate(share, conditions),
        eqx.tree_at(lambda each: each.labels, examples, labels),
        jax.lax.psum,
    )


def moments(examples: Example, conditions: Conditions, *, mesh: Mesh | None = None) -> Moments:
    """Sum A and B over one example or a stack. Only one example's rows are held at a time.

    With a `mesh`, each of its devices sums a share of the stack.
    """
    conditions.check(examples)
    if mesh is None or examples.labels.ndim == 1:
        return _accumulate(examples, conditions)
    return _accumulate_over(mesh, examples, conditions)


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
    a, added = known(moments.a), known(ridge)
    if added is not None and not (added >= 0).all():
        raise ValueError("ridge must not be negative")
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
    return _solve(moments, margin, ridge, check_problem(moments, ridge, prior))
