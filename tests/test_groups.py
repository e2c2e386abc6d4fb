import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from skimage import measure

from jaxbind import InputWarning, clm
from jaxbind.interactions import Dense, Stencil, WithGround

GRID, OFFSETS = (5, 6), [(0, 1), (1, 0), (2, 1)]


def together(labels):
    return np.equal.outer(labels, labels)


def literal_merge(matrix, touch, labels, strengths, smallest):
    """The rule as it is worded, with all sums taken anew after each join."""
    labels = labels.copy()
    while True:
        offers = []
        for a, b in itertools.combinations(np.unique(labels[labels >= 0]), 2):
            one, other = strengths * (labels == a), strengths * (labels == b)
            attraction = one @ matrix @ other
            if one @ touch @ other and (attraction > 0 or min(one.sum(), other.sum()) < smallest):
                offers.append((attraction, a, b))
        if not offers:
            return labels
        _, a, b = max(offers)
        labels[labels == b] = a


def test_split_finds_the_connected_components():
    shape = 4, 9, 11
    images = np.random.default_rng(0).choice([-1, 0, 1], (6, *shape), p=[0.3, 0.4, 0.3])
    split = jax.vmap(lambda image: clm.split(Stencil.adjacent(shape), image.ravel()))
    found = jax.jit(split)(images)
    for image, parts in zip(images, np.asarray(found), strict=True):
        np.testing.assert_array_equal(parts + 1, measure.label(image + 1, connectivity=1).ravel())


@pytest.mark.parametrize("adjacent", [False, True])
def test_merge_on_host_and_device_follows_the_literal_rule(adjacent):
    rng, touching = np.random.default_rng(0), Stencil.adjacent(GRID) if adjacent else None
    on_device, dense = jax.jit(clm.merge), jax.jit(lambda f: f.to_dense()[0])
    for constant, smallest in itertools.product((0.0, -0.05, 0.03), (0.0, 3.0)):
        links = Stencil(rng.normal(0, 1, (3, *GRID)), OFFSETS)
        layers, strengths = rng.integers(-1, 9, 30), rng.uniform(0.5, 1.5, 30)
        f, matrix = links + constant, np.asarray(dense(links)) + constant
        touch = np.asarray(dense(touching or links)) != 0
        touch |= constant > 0 and not adjacent
        parts = np.asarray(clm.split(touching or f, layers))
        expected = literal_merge(matrix, touch, parts, strengths, smallest)
        assert len(set(expected)) < len(set(parts))
        for merge in (clm.merge, on_device):
            groups = merge(f, layers, strengths=strengths, touching=touching, smallest=smallest)
            assert groups.complete
            assert (together(groups.labels) == together(expected)).all()
            assert ((groups.labels == -1) == (layers == -1)).all()
            assert groups.labels.max() == len(set(expected) - {-1}) - 1


def test_merge_never_raises_the_energy_and_vmaps():
    rng = np.random.default_rng(1)
    weights, layers = rng.normal(size=(20, 3, *GRID)), rng.integers(3, size=(20, 30))

    def energies(weights, constant, layers):
        f = Stencil(weights, OFFSETS) + constant
        stages = layers, clm.split(f, layers), clm.merge(f, layers).labels
        return jnp.array([clm.energy(f, jax.nn.one_hot(labels, 30)) for labels in stages])

    found = jax.jit(jax.vmap(energies))(weights, np.linspace(-0.1, 0.1, 20), layers)
    assert np.diff(found).max() < 1e-4
    assert (np.diff(found).min(0) < -1).all()


def test_the_ground_stays_and_too_little_room_is_reported():
    f, layers = WithGround(Dense(np.ones((6, 6))), 1.0), [3, 0, 1, -1, 2, 0]
    assert clm.merge(f, layers).labels.tolist() == [1, 0, 1, -1, 1, 0]
    with pytest.warns(InputWarning, match="raise `most`"):
        groups = clm.merge(f, layers, most=2)
    assert groups.labels.tolist() == [1, 0, 1, -1, 2, 0]
    assert not groups.complete


@pytest.mark.parametrize(
    ("f", "labels", "message"),
    [
        (Dense(np.ones((2, 2))), [0, 0.5], "whole numbers"),
        (Dense(np.ones((2, 2))), [0], "one for each feature"),
        (Dense(np.ones((3, 2, 2))), [0, 1], "differs between layers"),
    ],
)
def test_bad_arguments_say_what_to_change(f, labels, message):
    with pytest.raises(ValueError, match=message):
        clm.merge(f, labels)
