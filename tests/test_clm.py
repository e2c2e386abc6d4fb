import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

from jaxbind.dynamics import clm
from jaxbind.dynamics.solvers import project
from jaxbind.dynamics.spectrum import largest_eigenvalue
from jaxbind.interactions import Dense, SelfCoupling, WithGround

KEY = jax.random.key(0)


def planted(seed, n=8):
    rng = np.random.default_rng(seed)
    groups = rng.integers(3, size=n)
    noise = rng.normal(0, 0.25, (n, n))
    return np.where(groups[:, None] == groups, 1.0, -0.7) + noise + noise.T, rng.uniform(
        0.7, 1.3, n
    )


def together(labels):
    return np.equal.outer(labels, labels)


def brute_force(matrices, strengths):
    layers, n, _ = matrices.shape
    labels = np.array(list(itertools.product(range(layers), repeat=n)))
    x = np.eye(layers)[labels] * strengths[:, None]
    energies = -np.einsum("crl,lrs,csl->c", x, matrices, x) / 2
    return labels[energies.argmin()], energies.min()


@pytest.mark.parametrize(
    "solver",
    [
        clm.Projected(),
        clm.LinearThreshold(coupling=30.0, annealing=clm.Annealing()),
        clm.Asynchronous(coupling=30.0, annealing=clm.Annealing()),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_solvers_find_the_brute_force_minimum(solver):
    for seed in range(6):
        matrix, strengths = planted(seed)
        best, lowest = brute_force(np.stack([matrix] * 3), strengths)
        result = clm.solve(Dense(matrix), 3, KEY, strengths=strengths, solver=solver)
        assert result.converged
        assert result.steps < solver.steps
        assert (together(result.labels) == together(best)).all()
        assert clm.consistent(Dense(matrix), result.activity).all()
        if isinstance(solver, clm.Projected):
            np.testing.assert_allclose(result.energy, lowest, rtol=1e-4)


@pytest.mark.parametrize("kind", [clm.LinearThreshold, clm.Asynchronous])
def test_published_dynamics_descend_to_h_plus_support_over_j(kind):
    matrix, strengths = planted(1)
    solver = kind(coupling=15.0)
    result = clm.solve(Dense(matrix), 3, KEY, strengths=strengths, solver=solver, trajectory=True)
    x = np.asarray(result.activity)
    expected = np.eye(3)[result.labels] * (strengths[:, None] + matrix @ x / 15)
    np.testing.assert_allclose(x, expected, atol=1e-3)
    energies = jax.vmap(lambda x: clm.energy(Dense(matrix), x, strengths, 15.0))(result.trajectory)
    assert np.diff(energies).max() < 1e-4 < energies[0] - energies[-1]


def test_ground_takes_the_feature_that_no_group_wants():
    matrix = np.full((7, 7), -1.0)
    matrix[:3, :3] = matrix[3:6, 3:6] = 1
    matrix[6, 6] = 0
    labels = clm.solve(WithGround(Dense(matrix), 0.5), 4, KEY).labels
    best, _ = brute_force(np.stack([0.5 * np.eye(7), matrix, matrix, matrix]), np.ones(7))
    assert (together(labels) == together(best)).all()
    assert (labels == 0).tolist() == [False] * 6 + [True]


def test_consistency_names_the_misplaced_feature():
    matrix = np.where(together([0, 0, 0, 1, 1, 1]), 1.0, -1.0)
    holds = clm.consistent(Dense(matrix), jnp.eye(2)[jnp.array([0, 0, 1, 1, 1, 1])])
    assert holds.tolist() == [True, True, False, True, True, True]


def test_zero_strength_leaves_a_feature_out():
    labels = clm.solve(Dense(planted(0)[0]), 3, KEY, strengths=jnp.arange(8.0) % 2).labels
    assert ((labels == -1) == (np.arange(8) % 2 == 0)).all()


def test_two_short_runs_equal_one_long_one_and_the_limit_is_no_success():
    f = Dense(planted(2)[0])
    half = clm.solve(f, 3, KEY, solver=clm.LinearThreshold(steps=21))
    rest = clm.solve(f, 3, KEY, solver=clm.LinearThreshold(steps=21), start=half.activity)
    whole = clm.solve(f, 3, KEY, solver=clm.LinearThreshold(steps=42))
    np.testing.assert_allclose(rest.activity, whole.activity, atol=1e-6)
    assert not whole.converged
    assert whole.steps == 42
    assert whole.trajectory is None


def test_projection_equals_root_finding():
    rng = np.random.default_rng(0)
    values, totals = rng.normal(size=(30, 7)), rng.uniform(0.1, 4, 30)
    rows = project(jnp.array(values), jnp.array(totals))
    for row, value, total in zip(rows, values, totals, strict=True):
        level = brentq(lambda t, v=value, h=total: np.maximum(v - t, 0).sum() - h, -20, 20)
        np.testing.assert_allclose(row, np.maximum(value - level, 0), atol=1e-5)


def test_annealing_starts_at_the_most_positive_eigenvalue():
    matrix = planted(0, 60)[0] - 3
    eigenvalues = np.linalg.eigvalsh(matrix)
    assert -eigenvalues[0] > eigenvalues[-1]
    np.testing.assert_allclose(largest_eigenvalue(Dense(matrix), 2), eigenvalues[-1], rtol=1e-3)


def test_own_points_under_jit_vmap_and_grad():
    truth = np.arange(200) % 4
    points = 5 * np.eye(4)[truth] + np.random.default_rng(0).normal(0, 0.4, (200, 4))

    def group(width):
        f = Dense.from_function(lambda a, b: jnp.exp(-jnp.sum((a - b) ** 2) / width) - 0.2, points)
        return clm.solve(f, 6, KEY)

    both = jax.jit(jax.vmap(group))(jnp.array([4.0, 1000.0]))
    assert (together(both.labels[0]) == together(truth)).all()
    assert together(both.labels[1]).all()
    np.testing.assert_allclose(both.energy[0], group(4.0).energy, rtol=1e-4)
    slope = (group(4.05).energy - group(3.95).energy) / 0.1
    np.testing.assert_allclose(jax.grad(lambda w: group(w).energy)(4.0), slope, rtol=1e-2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"solver": clm.LinearThreshold(coupling=0.5)}, "too small.*Use more than"),
        ({"strengths": jnp.ones(3)}, r"strengths must have shape \(8,\)"),
        ({"strengths": -1.0}, "negative"),
        ({"start": jnp.ones((8, 2))}, "start must have shape"),
    ],
)
def test_bad_arguments_say_what_to_change(arguments, message):
    with pytest.raises(ValueError, match=message):
        clm.solve(Dense(planted(0)[0]), 3, KEY, **arguments)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: clm.solve(SelfCoupling(np.zeros((0, 1))), 2, KEY), "no features"),
        (lambda: clm.solve(Dense(np.eye(2)), 2.5, KEY), "layers must be.*an integer"),
        (lambda: clm.energy(Dense(np.eye(2)), np.ones(2)), r"activity must be \(2, layers\)"),
        (lambda: clm.MeanField(temperature=0.0), "temperature must be above 0"),
        (lambda: clm.MeanField(damping=2.0), "damping must be at most 1"),
        (lambda: clm.Annealing(share=0.0), "share must be above 0"),
    ],
)
def test_bad_values_name_their_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("solver", [clm.Projected(), clm.LinearThreshold(), clm.Asynchronous()])
def test_a_bias_chooses_the_layer_of_a_group(solver):
    f = Dense(np.kron(2 * np.eye(2) - 1, np.ones((3, 3))) - np.eye(6))
    bias = jnp.zeros((6, 3)).at[0, 2].set(1.0).at[5, 0].set(1.0)
    labels = clm.solve(f, 3, jax.random.key(0), solver=solver, bias=bias).labels
    assert labels.tolist() == [2, 2, 2, 0, 0, 0]


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.float16, np.float64])
def test_start_and_bias_may_have_any_dtype(dtype):
    f, start = Dense(planted(0)[0]), np.eye(3)[np.arange(8) % 3]
    given, plain = (clm.solve(f, 3, KEY, start=x, bias=x) for x in (start.astype(dtype), start))
    np.testing.assert_array_equal(given.activity, plain.activity)
    assert clm.energy(f, start.astype(dtype)) == clm.energy(f, start)


def test_groups_form_just_below_a_relative_temperature_of_one_at_any_scale():
    matrix = np.where(together(np.arange(12) % 2), 1.0, -1.0) - 3  # undamped, this would swing
    strengths = np.repeat([2.0, 0.5, 0.0], 4)
    for scale, temperature in itertools.product((1e-3, 1e3), (0.9, 1.1)):
        solver = clm.MeanField(jnp.array(temperature), steps=2000, relative=True)
        end = clm.solve(Dense(scale * matrix), 2, KEY, strengths=strengths, solver=solver)
        assert end.converged
        assert (end.activity[0].max() / 2 > 0.51) == (temperature < 1)
