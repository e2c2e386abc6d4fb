"""The loop of the learners that follow a gradient over batches of examples."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbind import devices
from jaxbind.learning import qco
from jaxbind.learning.conditions import Conditions, Example, PairConditions, labelled, take
from jaxbind.learning.losses import hinge_loss, readout_loss
from jaxbind.learning.settings import Report, Training

if TYPE_CHECKING:  # the functions import it when they run: segmenting starts sooner without it
    import optax

_STRIDE = 7.0  # the length of a whole step through the dynamics, in rates
_ANCHOR = 0.1  # the weight of QCO's quadratic terms beside the read-out's loss


def _minimise(
    slope: Callable[[Array, PRNGKeyArray], tuple[Array, Any]],
    optimiser: "optax.GradientTransformation",
    start: Array,
    keys: PRNGKeyArray,
) -> tuple[Array, Any]:
    """The last point, and what `slope` gave beside the gradient at each step."""

    def step(carry: tuple, key: PRNGKeyArray) -> tuple[tuple, Any]:
        point, state = carry
        gradient, beside = slope(point, key)
        # The series of `implicit` can overflow at a fixed point that is barely stable.
        gradient = jnp.where(jnp.isfinite(jnp.sum(gradient**2)), gradient, 0)
        update, state = optimiser.update(gradient, state)
        return (point + update, state), beside

    (point, _), history = jax.lax.scan(step, (start, optimiser.init(start)), keys)
    return point, history


@eqx.filter_jit
def descend(problem: qco.Problem, steps: int) -> Float[Array, " k"]:
    """Nesterov's descent on QCO's own cost, with the coefficients scaled to equal curvature."""
    import optax

    moments, margin, ridge, prior, start = problem
    matrix, scale, _ = qco.factorise(moments, ridge)
    steepest = 2 * jnp.abs(scale[:, None] * matrix * scale[None]).sum(1).max()

    def cost(change: Array, _: PRNGKeyArray) -> tuple[Array, None]:
        c = start + scale * change
        return moments.cost(c, margin) + jnp.sum(ridge * (c - prior) ** 2), None

    optimiser = optax.sgd(1 / steepest, momentum=0.99, nesterov=True)
    keys = jax.random.split(jax.random.key(0), steps)
    change, _ = _minimise(jax.grad(cost, has_aux=True), optimiser, jnp.zeros_like(start), keys)
    return start + scale * change


def _optimiser(method: str, training: Training) -> "optax.GradientTransformation":
    import optax

    fall = optax.cosine_decay_schedule(1.0, training.steps)
    if method == "margin":
        adam = optax.adam(lambda t: training.rate * fall(t), b2=0.95)
        return optax.chain(optax.clip_by_global_norm(1.0), adam)
    # Near a bifurcation one gradient can outweigh a hundred others, so only directions count.
    return optax.chain(
        optax.normalize_by_update_norm(eps=1e-20),
        optax.ema(0.7, debias=False),
        optax.scale_by_learning_rate(lambda t: _STRIDE * training.rate * fall(t)),
    )


def _loss(
    method: str,
    conditions: Conditions,
    training: Training,
    margin: Array,
    c: Float[Array, " k"],
    example: Example,
    key: PRNGKeyArray,
) -> tuple[Array, Report]:
    if method == "margin":
        loss = hinge_loss(c, example, conditions, margin) / margin
        return loss, Report(loss)
    across = conditions.across if isinstance(conditions, PairConditions) else 1.0
    implicit = method == "implicit"
    return readout_loss(c, example, key, training, across=across, margin=margin, implicit=implicit)


def _mean_gradient(
    loss: Callable[..., tuple[Array, Report]],
    stacks: tuple[Example, ...],
    c: Float[Array, " k"],
    batch: tuple[Array, PRNGKeyArray],
) -> tuple[Float[Array, " k"], Report]:
    """Over a batch of keys, and of indices that count through all the stacks."""
    firsts = jnp.array(np.cumsum([0] + [len(stack.labels) for stack in stacks[:-1]]))

    def in_stack(stack: Example, index: Array, key: PRNGKeyArray) -> tuple[Array, Report]:
        return jax.grad(lambda c: loss(c, take(stack, index), key), has_aux=True)(c)

    def one(drawn: tuple[Array, PRNGKeyArray]) -> tuple[Array, Report]:
        index, key = drawn
        which = jnp.sum(index >= firsts) - 1
        branches = [functools.partial(in_stack, stack) for stack in stacks]
        return jax.lax.switch(which, branches, index - firsts[which], key)

    return jax.tree.map(lambda each: each.mean(0), jax.lax.map(one, batch))


@eqx.filter_jit
def train(
    method: str,
    stacks: tuple[Example, ...],
    conditions: Conditions,
    problem: qco.Problem,
    training: Training,
    key: PRNGKeyArray,
    mesh: Mesh | None,
) -> tuple[Float[Array, " k"], Report]:
    """The coefficients of `margin`, `unrolled` or `implicit`, and a report on each step."""
    moments, margin, ridge, prior, start = problem
    stacks = devices.whole(stacks)
    useful = jnp.concatenate([labelled(stack) for stack in stacks])
    total = jnp.maximum(moments.weight, 1e-12)
    _, scale, factor = qco.factorise(moments, ridge)
    loss = eqx.Partial(_loss, method, conditions, training, margin)

    def coefficients(point: Array) -> Array:
        # Whitened by A, a unit step changes Z c by one margin, so one rate suits every basis.
        return start + margin * jnp.sqrt(total) * scale * solve_triangular(factor.T, point)

    def penalty(c: Array) -> Array:
        pull = jnp.sum(ridge * ((c - prior) / margin) ** 2)
        # The read-out is the same at any scale of f: this keeps Z c near the size of the margin.
        return pull if method == "margin" else _ANCHOR * (pull + moments.cost(c / margin, 0.0))

    def slope(point: Array, key: PRNGKeyArray) -> tuple[Array, Report]:
        keys, odds = jax.random.split(key, training.batch + 1), jnp.where(useful, 0.0, -1e9)
        batch = jax.random.categorical(keys[0], odds, shape=(training.batch,)), keys[1:]
        c, to_point = jax.vjp(coefficients, point)
        on_batch = eqx.Partial(_mean_gradient, loss, stacks, c)
        if mesh is None:
            gradient, report = on_batch(batch)
        else:
            gradient, report = devices.split_over(mesh, on_batch, batch, jax.lax.pmean)
        return to_point((useful.sum() * gradient + jax.grad(penalty)(c)) / total)[0], report

    keys = jax.random.split(key, training.steps)
    point, report = _minimise(slope, _optimiser(method, training), jnp.zeros_like(start), keys)
    return coefficients(point), report
