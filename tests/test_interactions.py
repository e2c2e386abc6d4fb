import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from jaxbind.interactions import (
    Angular,
    Basis,
    Constant,
    Dense,
    FigureGround,
    Links,
    Matrices,
    Rings,
    SelfCoupling,
    Stencil,
    WithGround,
    cocircular,
)

rng = np.random.default_rng(0)


def stencil_matrix(weights, offsets):
    _, h, w = weights.shape
    matrix = np.zeros((h, w, h, w))
    for k, y, x in np.ndindex(weights.shape):
        v, u = y + offsets[k][0], x + offsets[k][1]
        if 0 <= v < h and 0 <= u < w:
            matrix[y, x, v, u] += weights[k, y, x]
            matrix[v, u, y, x] += weights[k, y, x]
    return matrix.reshape(h * w, h * w)


def twins():
    few = [(0, 1), (1, -2), (-2, 1), (0, 7)]
    many = [(y, x) for y in range(1, 5) for x in range(-3, 4)]
    weights, more = rng.normal(size=(4, 4, 5)), rng.normal(size=(28, 4, 5))
    stencil, matrix = Stencil(weights, few), stencil_matrix(weights, few)
    own = rng.normal(size=(20, 3))
    return {
        "dense": (Dense(matrix), matrix),
        "layered": (Dense(np.stack([matrix, -matrix, 0 * matrix])), [matrix, -matrix, 0 * matrix]),
        "stencil": (stencil, matrix),
        "wide stencil": (Stencil(more, many), stencil_matrix(more, many)),
        "sum": (2.0 * stencil - Constant(0.3, 20), 2 * matrix - 0.3),
        "self": (SelfCoupling(own), [np.diag(column) for column in own.T]),
        "ground": (WithGround(stencil, own[:, 0]), [np.diag(own[:, 0]), matrix, matrix]),
    }


@pytest.mark.parametrize("kind", twins())
def test_interaction_equals_its_dense_twin(kind):
    interaction, matrix = twins()[kind]
    matrix = np.broadcast_to(matrix, (3, 20, 20))
    x = rng.random((20, 3))
    np.testing.assert_allclose(interaction.to_dense(3), matrix, atol=1e-5)
    expected = np.einsum("lrs,sl->rl", matrix, x)
    np.testing.assert_allclose(interaction.apply(jnp.array(x)), expected, atol=1e-5)
    for layer in range(3):
        np.testing.assert_allclose(interaction.row(7, layer, 3), matrix[layer, 7], atol=1e-5)
    assert (interaction.magnitude() >= np.abs(matrix).sum(2).max(0) - 1e-4).all()


def test_stencil_gradients_equal_finite_differences():
    def support(weights, x):
        return Stencil(weights, [(0, 1), (1, -2), (-2, 1)]).apply(x)

    inputs = jnp.array(rng.normal(size=(3, 4, 5))), jnp.array(rng.random((20, 3)))
    check_grads(jax.jit(support), inputs, order=1, modes=["rev"], eps=1e-2)


def test_angular_is_the_papers_74_templates():
    angles = rng.uniform(0, 2 * np.pi, (9, 9))
    basis = Angular(jnp.array(angles), reach=5.0)
    index = np.asarray(basis.interaction(jnp.arange(74.0)).to_dense(2)[1]).round()
    seen = {}
    for (r, p), (s, q) in itertools.permutations(enumerate(np.ndindex(9, 9)), 2):
        d = np.subtract(q, p)
        if np.hypot(*d) >= 5:
            assert index[r, s] == 0
            continue
        a, b = (int((angles[e] - np.arctan2(*d)) % (2 * np.pi) // (np.pi / 4)) for e in (p, q))
        combination = np.hypot(*d) < 2.5, min((a, b), ((b + 4) % 8, (a + 4) % 8))
        assert seen.setdefault(combination, index[r, s]) == index[r, s]
    assert basis.count == 74
    assert sorted(seen.values()) == list(range(2, 74))


def product_terms(first, middle, second, offset, ring):
    return jnp.stack([first[0] * second[0], middle[1] * jnp.hypot(*offset)])


@pytest.mark.parametrize(
    "basis",
    [
        Angular(jnp.array(rng.uniform(0, 6, (4, 5))), reach=3.0),
        Rings(jnp.array(rng.normal(size=(2, 4, 5))), product_terms, (1, 3)),
        FigureGround(jnp.array(rng.normal(size=(3, 20)))),
        Matrices([jnp.array(m + m.T) for m in rng.normal(size=(3, 20, 20))]),
        Links(jnp.array([[0, 3, 7, 5], [4, 1, 19, 5]]), jnp.array(rng.normal(size=(3, 4))), 20),
    ],
    ids=["angular", "rings", "figure-ground", "matrices", "links"],
)
def test_fast_forms_of_a_basis_equal_the_generic_ones(basis):
    x = jnp.array(np.eye(2)[rng.integers(2, size=20)] * rng.random((20, 1)))
    np.testing.assert_allclose(basis.supports(x), Basis.supports(basis, x), atol=1e-5)
    c = jnp.array(rng.normal(size=basis.count))
    first, second, exists, terms = map(np.asarray, basis.pairs())
    values = np.einsum("bt,btp->bp", c.reshape(terms.shape[:2]), terms)
    matrix = np.asarray(basis.interaction(c).to_dense(2)[1])
    np.testing.assert_allclose(values[exists], matrix[first, second][exists], atol=1e-5)


def test_cocircular_prefers_tangents_of_one_circle():
    offset = jnp.array([1 - np.cos(0.6), np.sin(0.6)]) * 5  # along an arc that turns by 0.6
    angles = jnp.linspace(0, np.pi, 60)
    assert abs(angles[cocircular(0.0, angles, offset, 10.0).argmax()] - 0.6) < 0.1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Dense(np.triu(np.ones((3, 3)))), "not symmetric"),
        (lambda: Dense(np.ones((3, 2))), "must have shape"),
        (lambda: Dense(np.full((2, 2), np.nan)), "NaN"),
        (lambda: Stencil(np.ones((2, 3, 3)), [(0, 1)]), "one plane for each offset"),
        (lambda: Stencil(np.ones((1, 3, 3)), [(0, 0)]), "SelfCoupling"),
        (lambda: Constant(1.0, 3) + Constant(1.0, 4), "one number of features"),
        (lambda: WithGround(Constant(1.0, 3), np.ones(2)), "ground coupling"),
    ],
)
def test_bad_interactions_say_what_to_change(make, message):
    with pytest.raises(ValueError, match=message):
        make()
