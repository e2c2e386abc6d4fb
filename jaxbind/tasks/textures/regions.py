"""From the blocks' groups to regions: move their borders, and merge what is one texture (ours)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbind.dynamics import clm
from jaxbind.features.filters import smooth
from jaxbind.interactions import Matrices, Stencil
from jaxbind.tasks.textures.blocks import local_mean, whitener

LAYERS = 12
_SMALLEST = 60  # places in a region's core
_OFFSETS = [(0, 1), (1, 0), (1, 1), (1, -1), (0, 3), (3, 0), (2, 2), (2, -2)]
_ABSENT = -100.0  # the bias of a layer with no region


class Views(NamedTuple):
    """The statistics, pooled over three widths, and which places are not padding."""

    sharp: Float[Array, "channels h w"]
    fine: Float[Array, "channels h w"]
    wide: Float[Array, "channels h w"]
    inside: Float[Array, "h w"]

    @classmethod
    def of(cls, statistics: Float[Array, "channels h w"], inside: Float[Array, "h w"]) -> "Views":
        fine, wide = (local_mean(statistics, inside, sigma) for sigma in (1.0, 2.5))
        return cls(statistics, fine, wide, inside)


def _thinned(planes: Float[Array, "k h w"]) -> Float[Array, "k n"]:
    """Every other place is enough for a mean or a covariance."""
    return planes[:, ::2, ::2].reshape(len(planes), -1)


def _cores(labels: Int[Array, "h w"], inside: Float[Array, "h w"]) -> tuple[Array, Array]:
    """For each region, its places well within it, and its share of each place's surroundings."""
    members = jax.nn.one_hot(labels, LAYERS, axis=0)
    around = _thinned(local_mean(members, inside, 2.0))
    return (around > 0.85) * _thinned(inside[None]), around


def _discriminant(planes: Array, cores: Array) -> tuple[Array, Array]:
    """A whitener of the variation within regions, and the regions' means."""
    samples = _thinned(planes)
    means = samples @ cores.T / (cores.sum(1)[None] + 1e-6)
    return whitener(samples - means @ cores, cores.sum(0)), means


def _present(cores: Array) -> Bool[Array, " layers"]:
    areas = 4 * cores.sum(1)
    return (areas > _SMALLEST) | (jnp.arange(LAYERS) == areas.argmax())


def evidence(views: Views, labels: Int[Array, "h w"]) -> Float[Array, "layers h w"]:
    """How well each place fits each region, by a linear discriminant: 0 for the best."""
    cores, _ = _cores(labels, views.inside)
    white, means = _discriminant(views.fine, cores)
    centres = white @ means
    fit = jnp.tensordot((white.T @ centres).T, views.sharp, 1)
    fit = local_mean(fit, views.inside, 0.7) - jnp.sum(centres**2, 0)[:, None, None] / 2
    present = _present(cores)[:, None, None]
    lag = jnp.max(jnp.where(present, fit, -jnp.inf), 0, keepdims=True) - fit
    return jnp.where(present, -0.5 * jnp.tanh(lag / 15), _ABSENT)


def settle(bias: Float[Array, "layers h w"], inside: Float[Array, "h w"]) -> Int[Array, "h w"]:
    """The stencil CLM's groups, with neighbours attracting and the evidence as its bias."""
    start = jax.nn.softmax(10 * local_mean(bias, inside, 2.0), 0) * inside[None]
    stencil = Stencil(jnp.full((len(_OFFSETS), *inside.shape), 1 / 16), _OFFSETS)
    result = clm.solve(
        stencil,
        LAYERS,
        jax.random.key(0),
        strengths=inside.ravel(),
        solver=clm.MeanField(steps=5, temperature=0.15, damping=0.0),
        start=start.reshape(LAYERS, -1).T,
        bias=bias.reshape(LAYERS, -1).T,
    )
    return jnp.maximum(result.labels, 0).reshape(inside.shape)


class Sums(NamedTuple):
    """Whitened statistics summed over each region's core, and along each of its borders.

    Channel 0 counts the places. Sums add when regions merge.
    """

    cores: Float[Array, "channels layers"]
    borders: Float[Array, "channels layers layers"]


def sums(views: Views, labels: Int[Array, "h w"]) -> Sums:
    cores, around = _cores(labels, views.inside)
    white, means = _discriminant(views.wide, cores)
    areas = 4 * cores.sum(1)[None] * _present(cores)[None]
    samples = white @ _thinned(views.fine)
    samples = jnp.concatenate([jnp.ones_like(samples[:1]), samples])
    near = _thinned(smooth(jax.nn.one_hot(labels, LAYERS, axis=0) * views.inside[None], 4.0))
    strips = ((around > 0.75) * _thinned(views.inside[None]))[:, None] * near[None]
    borders = 4 * jnp.einsum("cn,abn->cab", samples, strips)
    return Sums(jnp.concatenate([areas, white @ means * areas]), borders)


def region_basis(totals: Sums, detail: ArrayLike = 1.0) -> Matrices:
    """Terms for two regions being one texture. Drifting light or focus makes two parts of one
    texture differ, but unlike two textures they differ little right at their border."""
    areas, lengths = totals.cores[0], jnp.minimum(totals.borders[0], totals.borders[0].T)
    means = totals.cores[1:] / (areas[None] + 1e-6)
    sides = totals.borders[1:] / (totals.borders[:1] + 1e-6)
    overall = (means[:, :, None] - means[:, None]) * jnp.sqrt(detail)
    local = (sides - sides.swapaxes(1, 2)) * jnp.sqrt(detail)
    apart = jnp.sum(overall**2, 0) + 1e-3
    step = jnp.maximum(jnp.sum(overall * local, 0), 0) ** 2 / apart + 1e-3
    smaller = jnp.minimum(areas[:, None], areas[None]) + 1
    touching = lengths**2 / (lengths**2 + 8**2)

    def beyond(value: Array, *levels: float) -> list[Array]:
        return [jnp.tanh(1.5 * jnp.log(value / level)) for level in levels]

    general = [jnp.ones_like(apart), *beyond(apart, 25, 50, 100), *beyond(smaller, 1000)]
    general += beyond(apart * smaller / 1000, 100)
    at_border = [*beyond(step, 20, 50), *beyond(step / apart, 0.5), *beyond(lengths + 1, 60)]
    present = (areas[:, None] > 0) & (areas[None] > 0) & ~jnp.eye(LAYERS, dtype=bool)
    return Matrices([*general, *(touching * term for term in general + at_border)], present)


def merge(
    totals: Sums, coefficients: Float[Array, " k"], detail: ArrayLike
) -> Int[Array, " layers"]:
    """Each layer's new layer, after joining the two regions that attract most while any do."""

    def join(state: tuple[Sums, Array], _: None) -> tuple[tuple[Sums, Array], None]:
        totals, owner = state
        attraction = region_basis(totals, detail).interaction(coefficients).matrix
        a, b = jnp.divmod(attraction.argmax(), LAYERS)
        layers = jnp.arange(LAYERS)
        target = jnp.where((layers == b) & (attraction.max() > 0), a, layers)
        move = jax.nn.one_hot(target, LAYERS)
        merged = Sums(totals.cores @ move, jnp.einsum("cab,ai,bj->cij", totals.borders, move, move))
        return (merged, target[owner]), None

    return jax.lax.scan(join, (totals, jnp.arange(LAYERS)), length=LAYERS - 1)[0][1]
