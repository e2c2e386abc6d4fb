"""Images to labels under `jit`, `vmap` and `grad`, beside the host's pipeline."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from scipy import ndimage

import jaxbind
from jaxbind import InputError, cells, devices, metrics, synthetic
from jaxbind.learning import Training
from jaxbind.tasks.cells.preprocess.normalise import normalise_plane
from jaxbind.tasks.cells.train import dataset, solve

PAIRS = [
    synthetic.tissue(seed, shape, diameter=diameter, density=0.5)
    for seed, shape, diameter in ((0, (96, 110), 18), (1, (150, 100), 28), (2, (110, 110), 20))
]
IMAGES, MASKS = map(list, zip(*PAIRS, strict=True))


@pytest.fixture(scope="module")
def batch():
    return cells.prepare(IMAGES, MASKS)


def test_labels_agree_with_segment(batch):
    labels = cells.label(batch)
    assert not labels[~batch.inside].any()
    hosts = [
        jaxbind.segment(x, diameter=float(d)) for x, d in zip(IMAGES, batch.diameter, strict=True)
    ]
    assert metrics.score_labels(zip(hosts, cells.restore(labels, batch), strict=True)).ap() >= 0.97
    counts = jax.vmap(metrics.count_matches)(batch.masks, labels)
    assert metrics.average_precision(counts) >= 0.9


def test_fit_equals_the_hosts_closed_form():
    image, mask = synthetic.tissue(3, (80, 80), diameter=18, density=0.5)
    found = cells.fit(cells.prepare([image], [mask], diameter=18))
    prior = jaxbind.load_model()
    basis, coefficients, _ = prior.segmenter()
    encoded = dataset.cache(basis, dataset.Sample(normalise_plane(image), mask, 18)).encoded
    hosts = solve.fit(basis, coefficients, [encoded])
    for ours, theirs, before in zip(
        found.segmenter().coefficients, hosts, coefficients, strict=True
    ):
        assert jnp.linalg.norm(ours - theirs) < 0.1 * jnp.linalg.norm(theirs - before)


def test_masks_give_the_size_where_they_have_cells(batch):
    cores = [
        np.where(ndimage.minimum_filter(mask, 7) == ndimage.maximum_filter(mask, 7), mask, 0)
        for mask in MASKS[:1]
    ]
    drawn, blank = (cells.prepare(IMAGES[:1], masks) for masks in (cores, [0 * MASKS[0]]))
    assert drawn.diameter[0] < 0.7 * batch.diameter[0]
    assert blank.diameter[0] == pytest.approx(jaxbind.predict(IMAGES[0]).diameter)


def test_a_model_from_a_jitted_fit_is_saved_and_segments(batch, tmp_path):
    model = jax.jit(cells.fit)(batch[:1])
    model.save(tmp_path / "m")
    opened = jaxbind.load_model(tmp_path / "m")
    np.testing.assert_array_equal(opened.pair_coefficients, model.pair_coefficients)
    assert (jaxbind.segment(IMAGES[2], opened) == jaxbind.segment(IMAGES[2], model)).all()


def test_a_nan_costs_no_cell_and_is_reported(batch):
    spoiled = dataclasses.replace(batch, pixels=batch.pixels.at[0, 0, 40, 40].set(jnp.nan))
    with pytest.warns(jaxbind.InputWarning, match="1 of the batch's pixels are NaN"):
        labels = cells.label(spoiled)
    assert labels[0].max() == cells.label(batch)[0].max() > 5


def test_soft_groups_have_the_gradient_of_finite_differences(batch):
    image, model = batch[0], jaxbind.load_model()
    solver = jaxbind.clm.MeanField(temperature=1.0, steps=6)

    def order(scale):
        scaled = dataclasses.replace(model, pair_coefficients=scale * model.pair_coefficients)
        shares = cells.soft_groups(image, scaled, solver=solver)
        return jnp.mean(shares[..., 1:] ** 2), shares

    both = jax.jit(jax.value_and_grad(order, has_aux=True))
    (_, shares), slope = both(1.0)
    np.testing.assert_allclose(shares.sum(-1), 1, atol=1e-5)
    assert np.mean((shares[..., 0] < 0.5) == (image.masks > 0)) > 0.95
    difference = (both(1.01)[0][0] - both(0.99)[0][0]) / 0.02
    assert slope > 1e-4
    np.testing.assert_allclose(slope, difference, rtol=0.05)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_learning_labelling_and_scoring_lower_as_one_program(batch, platform):
    def trial(training, seed):
        key = jax.random.key(seed)
        model = cells.fit(training, method="margin", key=key, training=Training(steps=2))
        counts = jax.vmap(metrics.count_matches)(batch.masks, cells.label(batch, model, key))
        return metrics.average_precision(counts)

    program = jax.jit(devices.sweep(trial))
    lowered = export.export(program, platforms=[platform])(batch, jnp.arange(len(batch)))
    assert lowered.out_avals[0].shape == (len(batch),)


def test_bad_input_names_its_cause(batch):
    with pytest.raises(InputError, match="3 images and 1 masks"):
        cells.prepare(IMAGES, MASKS[:1])
    with pytest.raises(InputError, match="image 1: .*the mask is 96 x 110"):
        cells.prepare(IMAGES[:2], [MASKS[0]] * 2)
    with pytest.raises(InputError, match="is a stack"):
        cells.prepare([np.stack([IMAGES[0]] * 5)])
    with pytest.raises(TypeError, match="give a Batch"):
        cells.label(jnp.zeros((1, 32, 32)))
