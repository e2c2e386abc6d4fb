"""Every learner behind one call."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxbind import devices
from jaxbind._checks import check_shape
from jaxbind.dynamics import clm
from jaxbind.learning import qco
from jaxbind.learning.conditions import Conditions, Example, PairConditions
from jaxbind.learning.losses import fixed_point, grouping_loss, hinge_loss

if TYPE_CHECKING:  # the functions import it when they run: segmenting starts sooner without it
    import optax

Method = Literal["qco", "descent", "margin", "unrolled", "implicit"]


class Training(eqx.Module):
    """Settings of the gradient learners; QCO has none.

    Args:
        steps: of the optimiser.
        rate: Adam's first step size, in margins; it falls to 0 along a cosine.
        batch: examples a step.
        layers: of the CLM that `unrolled` and `implicit` run.
        solver: its dynamics, whose temperature sets how soft the groups stay.
    """

    steps: int = eqx.field(static=True, default=100)
    rate: ArrayLike = 0.03
    batch: int = eqx.field(static=True, default=2)
    layers: int = eqx.field(static=True, default=5)
    solver: clm.MeanField = clm.MeanField()


def _minimise(
    slope: Callable[[Array, PRNGKeyArray], Array],
    optimiser: "optax.GradientTransformation",
    start: Array,
    keys: PRNGKeyArray,
) -> Array:
    def step(carry: tuple, key: PRNGKeyArray) -> tuple[tuple, None]:
        point, state = carry
        gradient = slope(point, key)
        # The series of `implicit` can overflow on an example that has not settled.
        gradient = jnp.where(jnp.isfinite(jnp.sum(gradient**2)), gradient, 0)
        update, state = optimiser.update(gradient, state)
        return (point + update, state), None

    return jax.lax.scan(step, (start, optimiser.init(start)), keys)[0][0]


@eqx.filter_jit
def _descend(
    moments: qco.Moments, margin: Array, ridge: Array, prior: Array, start: Array, steps: int
) -> Array:
    """Nesterov's descent on QCO's own cost, with the coefficients scaled to equal curvature."""
    import optax

    matrix, scale, _ = qco.factorise(moments, ridge)
    steepest = 2 * jnp.abs(scale[:, None] * matrix * scale[None]).sum(1).max()

    def cost(change: Array, _: PRNGKeyArray) -> Array:
        c = start + scale * change
        return moments.cost(c, margin) + jnp.sum(ridge * (c - prior) ** 2)

    optimiser = optax.sgd(1 / steepest, momentum=0.99, nesterov=True)
    keys = jax.random.split(jax.random.key(0), steps)
    return start + scale * _minimise(jax.grad(cost), optimiser, jnp.zeros_like(start), keys)


@eqx.filter_jit
def _train(
    method: Method,
    examples: Example,
    conditions: Conditions,
    moments: qco.Moments,
    margin: Array,
    ridge: Array,
    prior: Array,
    start: Array,
    training: Training,
    key: PRNGKeyArray,
    mesh: Mesh | None,
) -> Array:
    import optax

    arrays, rest = eqx.partition(examples, eqx.is_array)
    if examples.labels.ndim == 1:
        arrays = jax.tree.map(lambda x: x[None], arrays)
    useful = jnp.any(arrays.labels >= 0, 1)
    total = jnp.maximum(moments.weight, 1e-12)
    _, scale, factor = qco.factorise(moments, ridge)

    def coefficients(point: Array) -> Array:
        # Whitened by A, a unit step changes Z c by one margin, so one rate suits every basis.
        return start + margin * jnp.sqrt(total) * scale * solve_triangular(factor.T, point)

    def on_example(c: Array, index: Array, key: PRNGKeyArray) -> Array:
        example = eqx.combine(jax.tree.map(lambda x: x[index], arrays), rest)
        if method == "margin":
            return hinge_loss(c, example, conditions, margin) / margin
        problem = example.basis.interaction(c), training.layers, key
        if method == "unrolled":
            end = clm.solve(*problem, strengths=example.strengths, solver=training.solver).activity
        else:
            end = fixed_point(*problem, strengths=example.strengths, solver=training.solver)
        across = conditions.across if isinstance(conditions, PairConditions) else 1.0
        return grouping_loss(end, example, across)

    def loss(point: Array, batch: tuple[Array, PRNGKeyArray]) -> Array:
        c = coefficients(point)
        each = jax.lax.map(lambda x: on_example(c, *x), batch)
        return (useful.sum() * each.mean() + jnp.sum(ridge * ((c - prior) / margin) ** 2)) / total

    def slope(point: Array, key: PRNGKeyArray) -> Array:
        keys, odds = jax.random.split(key, training.batch + 1), jnp.where(useful, 0.0, -1e9)
        batch = jax.random.categorical(keys[0], odds, shape=(training.batch,)), keys[1:]
        if mesh is None:
            return jax.grad(loss)(point, batch)
        return devices.split_over(
            mesh, lambda share: jax.grad(loss)(point, share), batch, jax.lax.pmean
        )

    fall = optax.cosine_decay_schedule(1.0, training.steps)
    optimiser = optax.chain(
        optax.clip_by_global_norm(1.0), optax.adam(lambda t: training.rate * fall(t), b2=0.95)
    )
    keys = jax.random.split(key, training.steps)
    return coefficients(_minimise(slope, optimiser, jnp.zeros_like(start), keys))


def fit(
    examples: Example,
    conditions: Conditions,
    method: Method = "qco",
    *,
    margin: ArrayLike = 1.0,
    ridge: ArrayLike = 1e-3,
    prior: ArrayLike | None = None,
    start: ArrayLike | None = None,
    training: Training | None = None,
    key: PRNGKeyArray | None = None,
    moments: qco.Moments | None = None,
    mesh: Mesh | None = None,
) -> Float[Array, " k"]:
    """Learn the basis's coefficients from one example or a stack. Can be jitted and vmapped.

    Args:
        examples: labelled patterns.
        conditions: `PaperConditions` or `PairConditions`.
        method: `qco` solves equation (12), and `descent` descends it. `margin` minimises the
            hinge loss of the same conditions. `unrolled` backpropagates a grouping loss through
            the dynamics, and `implicit` through their fixed point.
        margin: κ.
        ridge: the pull toward `prior`, which is 0 by default.
        prior: coefficients to stay near.
        start: where a gradient learner begins. By default that is QCO's answer, except for
            `descent`, which begins at the prior.
        training: settings of the gradient learners. `descent` takes 50 of its cheap steps for each.
        key: seeds the choice of examples and the dynamics' noise.
        moments: the examples' `qco.moments`, if you have them already.
        mesh: devices that share QCO's sums and each step's batch; see `jaxbind.devices`.
    """
    if method not in get_args(Method):
        raise ValueError(f"method must be one of {', '.join(get_args(Method))}, not {method!r}")
    moments = qco.moments(examples, conditions, mesh=mesh) if moments is None else moments
    if method == "qco":
        return qco.solve(moments, margin=margin, ridge=ridge, prior=prior)
    prior, training = qco.check_problem(moments, ridge, prior), training or Training()
    if start is None and method != "descent":
        start = qco.solve(moments, margin=margin, ridge=ridge, prior=prior)
    start = prior if start is None else jnp.asarray(start, float)
    check_shape(start, prior.shape, "start")
    problem = moments, jnp.asarray(margin, float), jnp.asarray(ridge, float), prior, start
    if method == "descent":
        return _descend(*problem, 50 * training.steps)
    if mesh is not None and training.batch % mesh.size:
        raise ValueError(f"Training.batch must be a multiple of the mesh's {mesh.size} devices")
    key = jax.random.key(0) if key is None else key
    return _train(method, examples, conditions, *problem, training, key, mesh)
