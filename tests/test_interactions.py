import functools
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import sparse

from jaxbind import InputWarning
from jaxbind.interactions import (
    Angular,
    Basis,
    Constant,
    Dense,
    FigureGround,
    Interaction,
    Joined,
    Links,
    Matrices,
    Rings,
    SelfCoupling,
    Sparse,
    Stencil,
    Superposition,
    WithGround,
    cocircular,
)

rng = np.random.default_rng(0)


def stencil_matrix(weights, offsets):
    grid = weights.shape[1:]
    matrix = np.zeros(grid + grid)
    for k, *here in np.ndindex(weights.shape):
        there = np.add(here, offsets[k])
        if (there >= 0).all() and (there < grid).all():
            matrix[*here, *there] += weights[k, *here]
            matrix[*there, *here] += weights[k, *here]
    return matrix.reshape(weights[0].size, -1)


def upper_links(matrix):
    """With padding of both kinds."""
    ends = np.nonzero(np.triu(matrix))
    return np.hstack([ends, [[3, 5, -1], [3, -1, 2]]]), np.append(matrix[ends], [1, 1, 1])


class Outer(Interaction):
    vector: jax.Array

    @property
    def size(self):
        return len(self.vector)

    def apply(self, activity):
        return jnp.outer(self.vector, self.vector @ activity)

    def magnitude(self):
        return jnp.abs(self.vector) * jnp.abs(self.vector).sum()


@functools.cache
def twins():
    few = [(0, 1), (1, -2), (-2, 1), (0, 7)]
    many = [(y, x) for y in range(1, 5) for x in range(-3, 4)]
    weights, more = rng.normal(size=(4, 4, 5)), rng.normal(size=(28, 4, 5))
    stencil, matrix = Stencil(weights, few), stencil_matrix(weights, few)
    own = rng.normal(size=(20, 3))
    line, solid = rng.normal(size=(2, 20)), rng.normal(size=(3, 2, 5, 2))
    steps, ways = [(1,), (-3,)], [(1, 0, 0), (0, 2, -1), (-1, 1, 1)]
    return {
        "dense": (Dense(matrix), matrix),
        "layered": (Dense(np.stack([matrix, -matrix, 0 * matrix])), [matrix, -matrix, 0 * matrix]),
        "stencil": (stencil, matrix),
        "wide stencil": (Stencil(more, many), stencil_matrix(more, many)),
        "line": (Stencil(line, steps), stencil_matrix(line, steps)),
        "volume": (Stencil(solid, ways), stencil_matrix(solid, ways)),
        "sparse": (Sparse(*upper_links(matrix), 20), matrix),
        "own kind": (Outer(jnp.array(own[:, 0])), np.outer(own[:, 0], own[:, 0])),
        "sum": (2.0 * stencil - Constant(0.3, 20), 2 * matrix - 0.3),
        "self": (SelfCoupling(own), [np.diag(column) for column in own.T]),
        "ground": (WithGround(stencil, own[:, 0]), [np.diag(own[:, 0]), matrix, matrix]),
    }


@pytest.mark.parametrize("kind", twins())
def test_interaction_equals_its_dense_twin(kind):
    interaction, matrix = twins()[kind]
    matrix = np.broadcast_to(matrix, (3, 20, 20))
    x = rng.random((20, 3))

    @eqx.filter_jit
    def forms(f):
        rows = jax.vmap(lambda layer: f.row(7, layer, 3))(jnp.arange(3))
        graph = None if kind == "layered" else f.to_graph()
        return f.to_dense(3), f.apply(jnp.array(x)), rows, f.magnitude(), graph

    dense, support, rows, magnitude, graph = jax.device_get(forms(interaction))
    np.testing.assert_allclose(dense, matrix, atol=1e-5)
    np.testing.assert_allclose(support, np.einsum("lrs,sl->rl", matrix, x), atol=1e-5)
    np.testing.assert_allclose(rows, matrix[:, 7], atol=1e-5)
    assert (magnitude >= np.abs(matrix).sum(2).max(0) - 1e-4).all()
    if graph is not None:
        half = np.zeros((20, 20))
        np.add.at(half, (graph.first, graph.second), graph.weights)
        np.testing.assert_allclose(
            np.triu(half + half.T + graph.constant, 1), np.triu(matrix[1], 1), atol=1e-5
        )
        assert graph.ground == (kind == "ground")


def test_interactions_combine_with_numbers_as_matrices_do():
    f, matrix = twins()["dense"]

    def forms(f, number):
        return [-f, 0.2 - f / 4, sum([f, f]) - number, number * f, np.float32(3) * f + 1]

    found = jax.jit(lambda number: [each.to_dense()[0] for each in forms(f, number)])(0.2)
    np.testing.assert_allclose(found, forms(matrix, 0.2), atol=1e-5)
    with pytest.raises(TypeError, match="wrap a matrix"):
        matrix + f


def test_a_large_graph_equals_scipys_in_memory_linear_in_its_links():
    n, x = 100_000, rng.random((100_000, 2), np.float32)
    ends = np.stack([np.arange(n), (np.arange(n) + rng.integers(1, 9, n)) % n])
    links = Links(jnp.array(ends), jnp.array(rng.normal(size=(1, n))), n)

    def work(basis, x):
        f = basis.interaction(jnp.array([2.0, 0.0]))
        return f.apply(x), f.magnitude(), f.row(5, 1, 2), basis.pairs(), basis.supports(x)

    arguments = links + Constant(1.0, n), x
    compiled = jax.jit(work).lower(*arguments).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 500 * n
    support, magnitude, row, pairs, _ = compiled(*arguments)
    half = sparse.csr_array((2 * np.asarray(links.terms[0]), tuple(ends)), shape=(n, n))
    np.testing.assert_allclose(support, (half + half.T) @ x, atol=1e-4)
    np.testing.assert_allclose(magnitude, abs(half + half.T).sum(1), atol=1e-4)
    np.testing.assert_allclose(row, (half + half.T)[[5]].toarray()[0], atol=1e-5)
    assert pairs.exists.sum() == n


def test_nearest_neighbours_are_linked_once_with_and_without_jit():
    points = rng.random((30, 3), np.float32)
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    near = (distances.argsort(1).argsort(1) <= 4) & (distances > 0)

    def matrix(points):
        links = Links.nearest(points, 4, lambda a, b: [1.0, jnp.linalg.norm(a - b)])
        return links.interaction(jnp.array([1.0, 2.0])).matrix

    for found in (matrix(points), jax.jit(matrix)(points)):
        np.testing.assert_allclose(found, (near | near.T) * (1 + 2 * distances), atol=1e-5)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Links(jnp.array([[0, 1], [1, 0]]), jnp.ones((1, 2)), 2).interaction(jnp.ones(1)),
        lambda: Sparse([[0, 1], [1, 0]], [1, 1], 2),
        lambda: Stencil(np.ones((2, 2)), [(1,), (-1,)]),
    ],
)
def test_a_link_listed_both_ways_is_not_counted_twice_unseen(make):
    with pytest.warns(InputWarning, match="both ways") as caught:
        assert jax.jit(Interaction.to_dense)(make())[0, 0, 1] == 2
    assert [warning.filename for warning in caught] == [__file__]


def test_stencil_gradients_equal_finite_differences():
    def support(weights, x):
        return Stencil(weights, [(0, 1), (1, -2), (-2, 1)]).apply(x)

    inputs = jnp.array(rng.normal(size=(3, 4, 5))), jnp.array(rng.random((20, 3)))
    check_grads(jax.jit(support), inputs, order=1, modes=["fwd", "rev"], eps=1e-2)


def test_angular_is_the_papers_74_templates():
    angles = rng.uniform(0, 2 * np.pi, (9, 9))
    basis = Angular(jnp.array(angles), reach=5.0)
    index = np.asarray(
        jax.jit(lambda: basis.interaction(jnp.arange(74.0)).to_dense(2))()[1]
    ).round()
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
        Constant(1.0, 20)
        + Links(jnp.array([[1, 3, 7], [0, 9, -1]]), jnp.array(rng.normal(size=(2, 3))), 20)
        + Superposition([Stencil.adjacent((4, 5))]),
    ],
    ids=["angular", "rings", "figure-ground", "matrices", "links", "joined"],
)
def test_fast_forms_of_a_basis_equal_the_generic_ones(basis):
    x = jnp.array(np.eye(2)[rng.integers(2, size=20)] * rng.random((20, 1)))
    c = jnp.array(rng.normal(size=basis.count))

    @eqx.filter_jit
    def forms(basis):
        matrix = basis.interaction(c).to_dense(2)[1]
        return basis.supports(x), Basis.supports(basis, x), basis.pairs(), matrix

    fast, generic, (first, second, exists, terms), matrix = jax.device_get(forms(basis))
    np.testing.assert_allclose(fast, generic, atol=1e-5)
    values = np.einsum("bt,btp->bp", c.reshape(terms.shape[:2]), terms)
    np.testing.assert_allclose(values[exists], matrix[first, second][exists], atol=1e-5)
    unlisted = np.triu(matrix, 1)
    unlisted[first[exists], second[exists]] = unlisted[second[exists], first[exists]] = 0
    assert np.ptp(unlisted[unlisted != 0].tolist() or [0]) < 1e-5  # a constant at the most


def test_cocircular_prefers_tangents_of_one_circle():
    offset = jnp.array([1 - np.cos(0.6), np.sin(0.6)]) * 5  # along an arc that turns by 0.6
    angles = jnp.linspace(0, np.pi, 60)
    assert abs(angles[cocircular(0.0, angles, offset, 10.0).argmax()] - 0.6) < 0.1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Dense(np.triu(np.ones((3, 3)))), "not symmetric"),
        (lambda: Dense(np.ones((3, 2))), "must have shape"),
        (lambda: Dense(np.zeros((0, 0))), "empty"),
        (lambda: Dense(1j * np.eye(2)), "real numbers"),
        (lambda: Dense(np.eye(2)) / 0, "divided by 0"),
        (lambda: Constant(1.0, 0), "size must be at least 1"),
        (lambda: Matrices([]), "empty"),
        (lambda: Matrices([jnp.eye(2)] * 2).interaction(jnp.ones(1)), "2 coefficients, not 1"),
        (lambda: Superposition([]), "there must be terms"),
        (lambda: Angular(jnp.ones((3, 3)), reach=1.0), "reach must be above 1"),
        (lambda: Rings(jnp.ones((1, 3, 3)), product_terms, ()), "there must be radii"),
        (lambda: Dense(np.full((2, 2), np.nan)), "NaN"),
        (lambda: Stencil(np.ones((2, 3, 3)), [(0, 1)]), "one plane for each offset"),
        (lambda: Stencil(np.ones((1, 3, 3)), [(0, 0)]), "SelfCoupling"),
        (lambda: Stencil(np.ones((1, 3, 3, 3)), [(0, 1)]), "a step for each axis"),
        (lambda: Stencil(np.ones((1, 3, 3)), [(0, 1.5)]), "whole numbers"),
        (lambda: Matrices([jnp.ones((3, 3)), jnp.tri(3)]), "term 1 is not symmetric"),
        (lambda: Matrices([jnp.ones((3, 3))], jnp.tri(3) > 0), "is not symmetric"),
        (lambda: Sparse([[0], [3]], [1.0], 3), "from 0 to 2"),
        (lambda: Sparse([[0], [1.5]], [1.0], 3), "whole numbers"),
        (lambda: Sparse(np.ones((3, 2), int), np.ones(3), 3), r"shape \(2, links\)"),
        (lambda: Links.nearest(np.ones((3, 2)), 3, jnp.dot), "n > k"),
        (lambda: Joined([Constant(1.0, 3), Constant(1.0, 4)]), "one number of features"),
        (lambda: Constant(1.0, 3) + Constant(1.0, 4), "one number of features"),
        (lambda: WithGround(Constant(1.0, 3), np.ones(2)), "ground coupling"),
    ],
)
def test_bad_interactions_say_what_to_change(make, message):
    with pytest.raises(ValueError, match=message):
        make()
