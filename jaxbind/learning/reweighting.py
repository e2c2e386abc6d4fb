"""QCO again and again, on the conditions that its last answer left short of the margin (ours).

This is Newton's method on Σ w max(0, Z c + κ)² + ridge |c − prior|², the large-margin cost.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxbind.learning import qco
from jaxbind.learning.conditions import Conditions, Example, Rows

_HALVINGS = 8  # of a step, since the whole can overshoot once other conditions fail


class _Violated(Conditions):
    conditions: Conditions
    coefficients: Float[Array, " k"]
    margin: Array

    def __call__(self, example: Example) -> Rows:
        rows = self.conditions(example)
        violated = rows.values(self.coefficients) + self.margin > 0
        return Rows(rows.z, jnp.where(violated, rows.weights, 0))


def _costs(
    conditions: Conditions, tries: Float[Array, "tries k"], margin: Array, example: Example
) -> Float[Array, " tries"]:
    rows = conditions(example)
    shortfalls = jax.nn.relu(jax.vmap(rows.values)(tries) + margin)
    return jnp.sum(rows.weights[None] * shortfalls**2, (1, 2))


@eqx.filter_jit
def reweight(
    stacks: tuple[Example, ...],
    conditions: Conditions,
    problem: qco.Problem,
    solves: int,
    mesh: Mesh | None,
) -> Float[Array, " k"]:
    """Each solve passes twice over the examples: for the sums, and for the length of its step."""
    _, margin, ridge, prior, start = problem
    lengths = jnp.append(0.5 ** jnp.arange(_HALVINGS), 0)

    def improve(c: Array, _: None) -> tuple[Array, None]:
        moments = qco.moments(stacks, _Violated(conditions, c, margin), mesh=mesh)
        step = qco.solve(moments, margin=margin, ridge=ridge, prior=prior) - c
        tries = c[None] + lengths[:, None] * step[None]
        pulls = jax.vmap(lambda tried: jnp.sum(ridge * (tried - prior) ** 2))(tries)
        costs = qco.total(eqx.Partial(_costs, conditions, tries, margin), stacks, mesh)
        return tries[jnp.nanargmin(costs + pulls)], None

    return jax.lax.scan(improve, start, length=solves)[0]
