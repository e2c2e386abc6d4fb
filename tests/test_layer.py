import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import ndimage
from skimage import measure

from jaxbind import devices, metrics, synthetic
from jaxbind.interactions import Grid
from jaxbind.learning import CLMLayer, PairConditions, qco, stack

OFFSETS = [(0, 1), (1, 0), (0, 3), (3, 0)]


def quadrants(seed):
    """Four groups in the first channel. The second is loud noise."""
    rng = np.random.default_rng(seed)
    y, x = np.indices((10, 12)) >= rng.integers(3, 8, (2, 1, 1))
    labels = 2 * y + x
    signal = rng.permutation(4)[labels] + rng.normal(0, 0.15, labels.shape)
    return np.float32([signal, rng.normal(0, 2, labels.shape)]), labels


FEATURES, LABELS = map(np.stack, zip(*map(quadrants, range(12)), strict=True))
LAYER = CLMLayer(2, 5, OFFSETS, most=16)
apply = devices.sweep(lambda c, x: LAYER.with_coefficients(c)(x))


def held_out(layer):
    found = apply(np.tile(layer.coefficients, (4, 1)), FEATURES[8:])
    return jax.vmap(metrics.adjusted_rand)(LABELS[8:], found.labels).mean(), found


@pytest.mark.parametrize("offsets", [[(2,), (-1,)], [(0, 1, -1), (-1, 0, 1), (0, 9, 0)]])
def test_the_grid_basis_link_by_link(offsets):
    rng, grid = np.random.default_rng(0), (3, 2, 4)[: len(offsets[0])]
    features, table = rng.normal(size=(2, *grid)), rng.normal(size=(len(offsets), 7))
    expected = np.zeros(grid + grid)
    for (row, offset), here in itertools.product(
        zip(table, offsets, strict=True), np.ndindex(grid)
    ):
        if (there := tuple(np.add(here, offset))) in np.ndindex(grid):
            a, b = features[:, *here], features[:, *there]
            expected[*here, *there] = expected[*there, *here] = (
                row @ np.r_[1, np.tanh(abs(a - b)), a, b]
            )
    expected = expected.reshape(features[0].size, -1)
    dense, (first, second, exists, terms) = jax.device_get(
        jax.jit(lambda g: (g.interaction(table.ravel()).to_dense()[0], g.pairs()))(
            Grid(features, offsets)
        )
    )
    np.testing.assert_allclose(dense, expected, atol=1e-5)
    values = np.einsum("bt,btp->bp", table, terms)
    np.testing.assert_allclose(values[exists], expected[first, second][exists], atol=1e-5)
    assert 2 * exists.sum() == np.count_nonzero(expected)


def test_one_solve_trains_the_layer_and_its_soft_groups_are_its_hard_ones():
    examples = stack(list(map(LAYER.example, FEATURES[:8], LABELS[:8])))
    moments = qco.moments(examples, PairConditions(), mesh=devices.mesh())
    score, found = held_out(LAYER.with_coefficients(qco.solve(moments)))
    assert held_out(LAYER)[0] < 0.5
    assert score > 0.95
    assert found.complete.all()
    np.testing.assert_allclose(found.soft.sum(1), 1, atol=1e-5)
    assert np.mean(found.soft.argmax(1) == found.labels) > 0.99


def test_the_affinity_loss_trains_the_layer():
    optimiser = optax.adam(0.1)

    @jax.jit
    def step(layer, state):
        gradient = jax.grad(lambda m: jax.vmap(m.affinity_loss)(FEATURES[:8], LABELS[:8]).mean())
        updates, state = optimiser.update(gradient(layer), state)
        return eqx.apply_updates(layer, updates), state

    layer, state = LAYER, optimiser.init(LAYER)
    for _ in range(60):
        layer, state = step(layer, state)
    assert held_out(layer)[0] > 0.95


def test_soft_groups_have_the_gradient_of_finite_differences():
    layer, features = CLMLayer(1, 2, [(1,), (2,)]), jnp.array([[0, 0.1, 0.3, 0.5, 1.2, 1.3, 1.5]])
    share = jax.jit(jax.value_and_grad(lambda s: jnp.sum(layer(s * features).soft ** 2)))
    slope = (share(1.002)[0] - share(0.998)[0]) / 0.004
    assert abs(slope) > 0.1
    np.testing.assert_allclose(share(1.0)[1], slope, rtol=0.03)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LAYER(FEATURES), "for a batch use jax.vmap"),
        (lambda: LAYER(FEATURES[0].T), "2 channels first"),
        (lambda: LAYER(np.full((2, 3, 3), np.nan)), "NaN"),
        (lambda: LAYER(np.zeros((2, 0, 3))), "empty"),
        (lambda: LAYER.example(FEATURES[0], LABELS[0].T), "one for each place"),
        (lambda: LAYER.with_coefficients(np.ones(3)), "must have shape"),
        (lambda: CLMLayer(2, 0), "layers must be at least 1"),
        (lambda: CLMLayer(2, 4, []), "at least one offset"),
        (lambda: synthetic.tetrominoes(0, 16, 5), "do not fit"),
        (lambda: synthetic.sprites(0, colours=7), "colours 1 to 6"),
    ],
)
def test_bad_values_name_their_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("draw", [synthetic.tetrominoes, synthetic.sprites])
def test_colour_does_not_part_the_scenes(draw):
    scores = []
    for image, labels in map(draw, range(60)):
        colours = np.int32(image @ [1, 2, 4])
        assert ((colours > 0) == (labels > 0)).all()
        assert len(set(zip(labels.flat, colours.flat, strict=True))) == labels.max() + 1 == 5
        scores.append(metrics.adjusted_rand(labels, measure.label(colours), foreground=True))
    assert np.mean(scores) < 0.8


def test_two_tetrominoes_of_one_colour_can_be_read_in_one_way_only():
    for seed in range(20):
        blocks = synthetic.tetrominoes(seed, objects=2, colours=1)[1][::4, ::4] > 0
        readings = 0
        for four in itertools.combinations(np.flatnonzero(blocks), 4):
            one = np.isin(np.arange(64), four).reshape(8, 8)
            readings += ndimage.label(one)[1] == ndimage.label(blocks & ~one)[1] == 1
        assert readings == 2  # either piece may be named first
