"""Every learner behind one call."""

from collections.abc import Sequence
from typing import Any, Literal, get_args, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxbind._checks import check_finite, check_positive, check_shape, known, warn
from jaxbind.learning import qco
from jaxbind.learning.conditions import Conditions, Example, stacks_of
from jaxbind.learning.reweighting import reweight
from jaxbind.learning.settings import Report, Training
from jaxbind.learning.training import descend, train

Method = Literal["qco", "descent", "reweighted", "margin", "unrolled", "implicit"]
Examples = Example | Sequence[Example]


def _warn_of_unused(examples: Examples, moments: qco.Moments) -> None:
    listed = [examples] if isinstance(examples, Example) else examples
    labels = [known(example.labels) for example in listed]
    if any(each is None for each in labels):
        return
    blank = np.hstack([np.all(np.asarray(each) < 0, -1) for each in labels])
    if blank.all():  # `qco.moments` has said so
        return
    if blank.any():
        warn(
            f"examples {np.flatnonzero(blank).tolist()} have no label of 0 or more, and are unused"
        )
    if known(moments.weight) == 0:
        warn(
            "the examples set no condition, so nothing is learned from them: their weights are 0, "
            "or no two labelled features interact"
        )


@overload
def fit(
    examples: Examples,
    conditions: Conditions,
    method: Method = ...,
    *,
    report: Literal[False] = ...,
    **options: Any,
) -> Float[Array, " k"]: ...
@overload
def fit(
    examples: Examples,
    conditions: Conditions,
    method: Method = ...,
    *,
    report: Literal[True],
    **options: Any,
) -> tuple[Float[Array, " k"], Report]: ...
def fit(  # pyright: ignore[reportInconsistentOverload]
    examples: Examples,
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
    report: bool = False,
) -> Float[Array, " k"] | tuple[Float[Array, " k"], Report]:
    """Learn the basis's coefficients. Can be jitted and vmapped.

    Args:
        examples: a labelled pattern, a stack, or a list of any sizes; each size compiles anew.
        conditions: `PaperConditions` or `PairConditions`.
        method: `qco` solves equation (12), and `descent` descends it. `reweighted` solves it
            again on the violated conditions, and `margin` minimises their hinge loss. `unrolled`
            backpropagates `losses.readout_loss` through the dynamics, and `implicit` through
            their fixed point.
        margin: κ.
        ridge: the pull toward `prior`, which is 0 by default.
        prior: coefficients to stay near.
        start: where a learner that iterates begins. By default that is QCO's answer, except for
            `descent`, which begins at the prior.
        training: their settings. `descent` takes 50 of its cheap steps for each.
        key: seeds the choice of examples and the dynamics' noise.
        moments: the examples' `qco.moments`, if you have them already.
        mesh: devices that share QCO's sums and each step's batch; see `jaxbind.devices`.
        report: also return a `Report`, which holds under `jit` what is otherwise a warning. It is
            empty for the learners that take no batches.
    """
    if method not in get_args(Method):
        raise ValueError(f"method must be one of {', '.join(get_args(Method))}, not {method!r}")
    check_positive(margin, "margin", or_zero=True)
    stacks, training = stacks_of(examples), training or Training()
    if moments is None:
        moments = qco.moments(stacks, conditions, mesh=mesh)
        _warn_of_unused(examples, moments)
    prior = qco.check_problem(moments, ridge, prior)
    if method == "qco" or (start is None and method != "descent"):
        start = qco.solve(moments, margin=margin, ridge=ridge, prior=prior)
    elif start is not None:
        check_shape(start, prior.shape, "start")
        check_finite(start, "start")
    found = prior if start is None else jnp.asarray(start, float)
    problem = qco.Problem(
        moments, jnp.asarray(margin, float), jnp.asarray(ridge, float), prior, found
    )
    history = Report(jnp.zeros(0))
    if method == "descent":
        found = descend(problem, 50 * training.steps)
    elif method == "reweighted":
        found = reweight(stacks, conditions, problem, training.solves, mesh)
    elif method != "qco":
        if mesh is not None and training.batch % mesh.size:
            raise ValueError(f"Training.batch must be a multiple of the mesh's {mesh.size} devices")
        key = jax.random.key(0) if key is None else key
        found, history = train(method, stacks, conditions, problem, training, key, mesh)
        history.warn()
    return (found, history) if report else found
