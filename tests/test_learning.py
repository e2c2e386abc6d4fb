import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

from jaxbind import InputWarning
from jaxbind.dynamics import clm
from jaxbind.interactions import (
    Angular,
    Constant,
    Dense,
    FullMatrix,
    Matrices,
    Stencil,
    Superposition,
    WithGround,
)
from jaxbind.learning import (
    Example,
    PairConditions,
    PaperConditions,
    Training,
    fit,
    losses,
    qco,
    stack,
)

KEY = jax.random.key(0)


def literal_z(g, labels, layers):
    """Equations (3), (5) and (9), index by index. g is [j, layer, s, s']."""
    n = len(labels)
    y = np.zeros((n, layers))
    for r in range(n):
        if labels[r] >= 0:
            y[r, labels[r]] = 1
    rows = []
    for r, beta in itertools.product(range(n), range(max(labels) + 2)):
        alpha = labels[r]
        if alpha < 0 or beta == alpha:
            continue
        vector = np.zeros((layers, n, n))
        for gamma, s, t in np.ndindex(vector.shape):
            vector[gamma, s, t] = (r == s) * (
                (beta == gamma) * y[t, beta] - (alpha == gamma) * y[t, alpha]
            )
        rows.append([np.sum(vector * term) for term in g])
    return np.array(rows)


def clusters(seed, n=24, spread=0.5):
    rng = np.random.default_rng(seed)
    labels = np.arange(n) % 3
    points = 2 * np.eye(3)[labels] + rng.normal(0, spread, (n, 3))
    squares = ((points[:, None] - points) ** 2).sum(-1)
    terms = [Dense(np.exp(-squares / width)) for width in (1, 3, 9)]
    return Example(Superposition([*terms, Constant(1.0, n)]), labels)


def test_z_a_b_and_cost_equal_the_literal_equations():
    rng = np.random.default_rng(0)
    basis = Angular(jnp.array(rng.uniform(0, 6, (3, 3))), reach=3.0)
    labels = [0, 1, 1, 2, -1, 1, 2, 2, 0]
    g = jax.jit(jax.vmap(lambda unit: basis.interaction(unit).to_dense(5)))(jnp.eye(74))
    z = literal_z(np.asarray(g), labels, 5)
    example, conditions = Example(basis, np.array(labels), ground=True), PaperConditions(5)
    rows = jax.device_get(jax.jit(lambda: conditions(example))())
    np.testing.assert_allclose(rows.z[0].T[rows.weights[0] > 0], z)
    moments = qco.moments(example, conditions)
    np.testing.assert_allclose(moments.a, z.T @ z)
    np.testing.assert_allclose(moments.b(10.0), 2 * 10 * z.sum(0))
    c = rng.normal(size=74)
    np.testing.assert_allclose(moments.cost(jnp.array(c), 10.0), ((z @ c + 10) ** 2).sum(), 1e-5)


def test_weighted_pair_conditions_with_a_prior_equal_float64_least_squares():
    rng = np.random.default_rng(1)
    basis, labels = clusters(0).basis, np.arange(24) % 4 - 1
    weights, prior = rng.uniform(0.5, 2, 24), rng.normal(size=4)
    g = np.array([term.to_dense()[0] for term in basis.terms], float)
    rows, targets = [*np.eye(4) * 3**0.5], [*prior * 3**0.5]
    for r, s in itertools.combinations(np.flatnonzero(labels >= 0), 2):
        same = labels[r] == labels[s]
        root = np.sqrt(weights[r] * weights[s] * (1 if same else 6))
        rows.append(root * g[:, r, s])
        targets.append(root * (2 if same else -2))
    example = Example(basis, labels, weights=weights)
    found = fit(example, PairConditions(6.0), margin=2.0, ridge=3.0, prior=prior)
    np.testing.assert_allclose(found, np.linalg.lstsq(rows, targets)[0], rtol=2e-3)


def stencils(grid):
    rng = np.random.default_rng(0)
    near = Stencil(rng.normal(size=(3, *grid)), [(0, 1), (-1, 2), (9, 0)])
    far = Stencil(rng.normal(size=(2, *grid)), [(0, -1), (2, 0)])
    return [near, WithGround(2 * far - 0.3, 1.0), Constant(1.0, near.size)]


def test_moments_of_stencils_equal_those_of_their_matrices():
    rng, terms = np.random.default_rng(1), stencils((4, 5))
    labels, weights = rng.integers(-1, 4, 20), rng.uniform(0.5, 2, 20)
    matrices = jax.jit(lambda: Matrices([term.to_dense(2)[1] for term in terms]))()
    found, expected = (
        qco.moments(Example(basis, labels, weights=weights, ground=True), PairConditions(3.0))
        for basis in (Superposition(terms), matrices)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4), found, expected)


@pytest.mark.parametrize("conditions", [PairConditions(), PaperConditions(4)])
def test_moments_of_stencils_take_memory_linear_in_the_pixels(conditions):
    def moments(labels):
        return qco.moments(Example(Superposition(stencils((128, 128))), labels), conditions)

    compiled = jax.jit(moments).lower(np.zeros(128**2, np.int32)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 1000 * 128**2


def test_float32_solve_survives_columns_of_very_different_size():
    rng = np.random.default_rng(0)
    z = (rng.normal(size=(500, 20)) + 10 * rng.normal(size=(500, 1)) + 1) * np.logspace(-3, 3, 20)
    moments = qco.Moments(jnp.array(z.T @ z), jnp.array(z.sum(0)), jnp.array(500.0))
    exact = np.linalg.lstsq(z, -np.ones(500), rcond=1e-14)[0]
    np.testing.assert_allclose(z @ np.asarray(qco.solve(moments, ridge=0.0)), z @ exact, atol=1e-3)


def test_full_matrix_stores_patterns_as_attractors():
    basis, patterns = FullMatrix(6, 4), np.array([[0, 0, 1, 1, 2, -1], [1, 0, 0, -1, 1, 2]])
    examples = [Example(basis, labels) for labels in patterns]
    f = basis.interaction(fit(stack(examples), PaperConditions(4), margin=5.0))
    for example in examples:
        assert clm.consistent(f, example.target(4), margin=4.9).all()
        end = clm.solve(
            f,
            4,
            KEY,
            strengths=1.0 * (example.labels >= 0),
            start=0.9 * example.target(4) + 0.025,
            solver=clm.Projected(annealing=None),
        )
        assert (end.labels == example.labels).all()


def test_moments_add_and_vmap():
    examples, conditions = [clusters(seed) for seed in range(3)], PaperConditions(4)
    one, two, three = (qco.moments(example, conditions) for example in examples)
    whole = qco.moments(stack(examples), conditions)
    np.testing.assert_allclose((one + two + three).a, whole.a, rtol=1e-5)
    np.testing.assert_allclose(
        sum([one, 2 * two, np.float32(4) * three / 4 - two]).z, whole.z, rtol=1e-5
    )
    each = jax.jit(jax.vmap(lambda example: fit(example, conditions)))(stack(examples))
    np.testing.assert_allclose(each[1], qco.solve(two), rtol=1e-2, atol=1e-3)


def test_descent_reaches_the_closed_form():
    example = clusters(0)
    closed, descended = (fit(example, PairConditions(), method) for method in ("qco", "descent"))
    np.testing.assert_allclose(descended, closed, rtol=5e-3, atol=1e-3)


def test_margin_learner_reaches_the_hinge_minimum():
    example, conditions = clusters(0), PairConditions()
    z = np.asarray(conditions(example).z[0].T, float)

    def cost(c):
        return np.maximum(z @ c + 1, 0).sum() + 0.1 * c @ c

    start = np.asarray(fit(example, conditions, ridge=0.1))
    lowest = minimize(cost, start, method="Nelder-Mead").fun
    found = fit(example, conditions, "margin", ridge=0.1, training=Training(400, 0.1, 1))
    assert cost(np.asarray(found)) < 1.01 * lowest < cost(start)


@pytest.mark.parametrize("method", ["unrolled", "implicit"])
def test_learning_through_the_dynamics_repairs_a_bad_start(method):
    examples, held_out = stack([clusters(seed) for seed in range(4)]), clusters(9, spread=0.3)
    start = jnp.array([0.0, 1.0, 0.0, -0.02])  # so little inhibition that all is one group

    def right(c):
        labels = clm.solve(held_out.basis.interaction(c), 4, KEY).labels
        return (np.equal.outer(labels, labels) == np.equal.outer(*[held_out.labels] * 2)).all()

    assert not right(start)
    assert right(fit(examples, PairConditions(), method, start=start))
    assert right(fit(examples, PairConditions(), method, start=0 * start))


@pytest.mark.parametrize("through", ["qco", "hinge", "unrolled", "implicit"])
def test_gradients_equal_finite_differences(through):
    with jax.enable_x64():
        example, solver = clusters(0, 12), clm.MeanField(0.7, 300, tolerance=1e-12, relative=True)

        def loss(c):
            if through == "qco":
                weights = 1 + jnp.tile(c, 3) ** 2
                weighted = Example(example.basis, example.labels, weights=weights)
                return fit(weighted, PaperConditions(4), ridge=0.5, prior=c).sum()
            if through == "hinge":
                return losses.hinge_loss(c, example, PairConditions(), 1.0)
            training = Training(layers=3, solver=solver, runs=1)
            return losses.readout_loss(c, example, KEY, training, implicit=through == "implicit")[0]

        c, value = jnp.array([0.5, 1.0, 1.0, -0.8]), jax.jit(loss)
        slopes = [(value(c + step) - value(c - step)) / 2e-5 for step in 1e-5 * jnp.eye(4)]
        assert np.abs(slopes).max() > 0.01
        np.testing.assert_allclose(jax.jit(jax.grad(loss))(c), slopes, rtol=1e-3, atol=1e-5)


def test_implicit_gradient_keeps_no_states():
    example = clusters(0)

    def kept(steps):
        solver = clm.MeanField(steps=steps, tolerance=1.0)
        _, pull = jax.vjp(
            lambda c: losses.fixed_point(example.basis.interaction(c), 3, KEY, solver=solver),
            jnp.ones(4),
        )
        return sum(leaf.size for leaf in jax.tree.leaves(pull))

    assert 0 < kept(10) == kept(1000)


def test_grouping_loss_ignores_the_order_of_layers():
    example = clusters(0)
    x = jax.nn.softmax(jax.random.normal(KEY, (24, 4)))
    np.testing.assert_allclose(*(losses.grouping_loss(y, example) for y in (x, x[:, ::-1])), 1e-5)
    assert (
        losses.grouping_loss(example.target(4), example) < 1e-3 < losses.grouping_loss(x, example)
    )


def test_reweighted_qco_reaches_the_minimum_of_the_squared_hinge():
    examples, conditions = [clusters(0), clusters(1, 12)], PairConditions()
    z = np.vstack([np.asarray(conditions(example).z[0].T, float) for example in examples])

    def cost(c):
        return np.sum(np.maximum(z @ c + 2, 0) ** 2) + 0.1 * np.sum((c - 1) ** 2)

    options = {"margin": 2.0, "ridge": 0.1, "prior": np.ones(4)}
    start, found = (fit(examples, conditions, m, **options) for m in ("qco", "reweighted"))
    lowest = minimize(cost, np.asarray(start, float)).fun
    assert cost(np.asarray(found)) < 1.001 * lowest < 0.95 * cost(np.asarray(start))


def padded(example, size):
    more = size - len(example.labels)
    terms = [
        np.pad(term.to_dense()[0], (0, more), constant_values=1) for term in example.basis.terms
    ]
    labels = np.pad(example.labels, (0, more), constant_values=-1)
    return Example(Matrices(list(map(jnp.array, terms))), labels, strengths=1.0 * (labels >= 0))


def test_a_list_of_unequal_examples_teaches_as_they_do_when_padded():
    examples = [clusters(0, 21, 0.9), clusters(1, 24, 0.9)]
    filled, cold = [padded(example, 30) for example in examples], np.zeros(4, int)
    listed, stacked = (
        fit(each, PairConditions(), "margin", start=cold, training=Training(8))
        for each in (examples, stack(filled))
    )
    np.testing.assert_allclose(listed, stacked, atol=2e-3)
    assert np.abs(listed).max() > 0.05
    plain, with_padding = (losses.readout_loss(listed, x[0], KEY)[0] for x in (examples, filled))
    np.testing.assert_allclose(plain, with_padding, rtol=1e-3)


def test_runs_that_give_no_gradient_are_reported_with_their_cause():
    example, one_group = clusters(0), jnp.array([0.0, 1.0, 0.0, 1.0])
    for temperature, tolerance, fault, words in (
        (1e4, 1e-3, "uniform", "temperature is too high"),
        (1e-2, 1e-3, "saturated", "temperature is too low"),
        (5.0, -1.0, "unsettled", "did not reach a fixed point"),
    ):
        solver = clm.MeanField(jnp.array(temperature), 10, tolerance=jnp.array(tolerance))
        training = Training(solver=solver, runs=1)
        with pytest.warns(InputWarning, match=words):
            _, report = losses.readout_loss(one_group, example, KEY, training, implicit=True)
        assert report.unsettled + report.uniform + report.saturated == getattr(report, fault) == 1
    with pytest.warns(InputWarning, match="did not reach a fixed point in 10 steps"):
        losses.fixed_point(example.basis.interaction(one_group), 3, KEY, solver=solver)


def test_unlabelled_examples_do_not_pass_unseen():
    example = clusters(0)
    blank = Example(example.basis, np.full(24, -1))
    with pytest.warns(InputWarning, match="no example has a label"):
        fit(blank, PairConditions())
    with pytest.warns(InputWarning, match="set no condition"):
        fit(Example(example.basis, example.labels, weights=0.0), PairConditions())
    with pytest.warns(InputWarning, match=r"examples \[1\] have no label"):
        found = fit([example, blank], PairConditions())
    np.testing.assert_allclose(found, fit(example, PairConditions()), rtol=1e-5)


def test_bad_problems_say_what_to_change():
    example = clusters(0)
    twice = Example(Superposition([example.basis.terms[0]] * 2), example.labels)
    with pytest.raises(ValueError, match="singular.*ridge"):
        fit(twice, PairConditions(), ridge=0.0)
    with pytest.raises(ValueError, match="layers must be at least 4"):
        fit(example, PaperConditions(3))
    with pytest.raises(ValueError, match="labels"):
        Example(example.basis, np.zeros(5))
    with pytest.raises(ValueError, match="labels must be whole numbers.*0.5"):
        Example(example.basis, np.arange(24) / 2)
    with pytest.raises(ValueError, match="weights must not be negative"):
        Example(example.basis, example.labels, weights=-1)
    with pytest.raises(ValueError, match="one number of terms"):
        qco.moments(example, PairConditions()) + qco.moments(twice, PairConditions())
    with pytest.raises(ValueError, match="prior must have shape"):
        fit(example, PairConditions(), prior=np.ones(2))
    with pytest.raises(ValueError, match="margin: 1 values are NaN"):
        fit(example, PairConditions(), margin=np.nan)
    with pytest.raises(ValueError, match="ridge, one number or"):
        fit(example, PairConditions(), ridge=np.ones(2))
    with pytest.raises(ValueError, match="across must not be negative"):
        PairConditions(-1.0)
    with pytest.raises(ValueError, match="method must be one of"):
        fit(example, PairConditions(), "adam")
