"""What the iterating learners are told, and what they tell."""

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, Float

from jaxbind._checks import check_count, check_positive, known, warn
from jaxbind.dynamics import clm


class Training(eqx.Module):
    """Settings of the learners that iterate; QCO has none.

    Args:
        steps: of the optimiser.
        rate: sets the first step's size, in margins; it falls to 0 along a cosine.
        batch: examples a step.
        layers: of the CLM that `unrolled` and `implicit` run.
        solver: its dynamics. By default their temperature follows the interaction's own scale.
            `implicit` allows them ten times their steps, to come within their tolerance.
        runs: of the dynamics on each example, each from its own noise; their losses are averaged.
        solves: of `reweighted`.
    """

    steps: int = eqx.field(static=True, default=100)
    rate: ArrayLike = 0.03
    batch: int = eqx.field(static=True, default=2)
    layers: int = eqx.field(static=True, default=5)
    solver: clm.MeanField = clm.MeanField(
        temperature=0.5, steps=20, tolerance=1e-3, damping=0.1, relative=True
    )
    runs: int = eqx.field(static=True, default=2)
    solves: int = eqx.field(static=True, default=8)

    def __check_init__(self) -> None:
        for name in ("steps", "batch", "layers", "runs", "solves"):
            check_count(getattr(self, name), f"Training.{name}")
        check_positive(self.rate, "Training.rate", or_zero=True)


class Report(eqx.Module):
    """The loss, and the share of the dynamics' runs that gave it no useful gradient, by cause.

    From `fit`, each has a value for every step.
    """

    loss: Float[Array, "*steps"]
    unsettled: Float[Array, "*steps"] | float = 0.0  # `implicit` found no fixed point
    uniform: Float[Array, "*steps"] | float = 0.0  # no group formed
    saturated: Float[Array, "*steps"] | float = 0.0  # wrong groups, with every column hard

    def warn(self) -> None:
        """Warn of each cause that spoiled many runs. Under `jit` this does nothing."""
        for name, (tolerated, advice) in _FAULTS.items():
            shares = known(jax.lax.stop_gradient(getattr(self, name)))
            if shares is not None and shares.size and shares.mean() > tolerated:
                warn(f"{shares.mean():.0%} of the runs of the dynamics {advice}")


_FAULTS = {
    "unsettled": (
        0.1,
        "did not reach a fixed point, so `implicit` took no gradient through them. Give the "
        "solver more steps, more damping or a wider tolerance, or use `unrolled`",
    ),
    "uniform": (
        0.5,
        "stayed uniform, where the gradient vanishes: the temperature is too high for this "
        "interaction, or nothing attracts. Use MeanField(temperature, relative=True) below 1",
    ),
    "saturated": (
        0.5,
        "were saturated in a wrong grouping, where the gradient vanishes: the temperature is too "
        "low for this interaction, or the layers too few. Use MeanField(temperature, "
        "relative=True) nearer to 1",
    ),
}
