import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path
from typing import get_args

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbind
from jaxbind import clm, contours, metrics, oscillator, textures
from jaxbind.interactions import Matrices, Stencil
from jaxbind.learning import Example, PairConditions, fit
from jaxbind.learning.learners import Method
from jaxbind.tasks.cells.instances import packed
from jaxbind.tasks.contours import superpixels
from jaxbind.tasks.textures import model as texture_model

SCRIPT, KEY = Path(__file__).with_name("devices_script.py"), jax.random.key(0)


def launch(commands, devices_each):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices_each), "JAX_PLATFORMS": "cpu"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    started = [
        subprocess.Popen([sys.executable, SCRIPT, *c], env=environment, **pipes) for c in commands
    ]
    try:
        outputs = [process.communicate(timeout=240) for process in started]
    finally:
        for process in started:
            process.kill()
    for process, (out, err) in zip(started, outputs, strict=True):
        assert process.returncode == 0, err
        count, processes, *results = json.loads(out.splitlines()[-1])
        assert (count, processes) == (devices_each * len(commands), len(commands))
        yield results


@pytest.fixture(scope="module")
def eight_and_one():
    return next(launch([[]], 8))


def test_eight_devices_match_one(eight_and_one):
    np.testing.assert_allclose(*eight_and_one, rtol=1e-4)


def test_two_processes_on_loopback_match_one_device(eight_and_one):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    (first,), (second,) = launch([[address, "0"], [address, "1"]], 2)
    np.testing.assert_allclose([first, second], [eight_and_one[1]] * 2, rtol=1e-4)


def solving(solver):
    return lambda x: clm.solve(Stencil(x[None], [(0, 1)]), 3, KEY, solver=solver).labels


def learning(method):
    def learn(x):
        example = Example(Matrices([x + x.T, jnp.ones_like(x)]), jnp.arange(len(x)) % 2)
        return fit(example, PairConditions(), method)

    return learn


def merging_and_scoring(x):
    layers = x.ravel().astype(int)
    groups = clm.merge(Stencil(x[None], [(0, 2)]), layers, touching=Stencil.adjacent(x.shape))
    return metrics.average_precision(metrics.count_matches(layers, groups.labels + 1))


def oscillating(x):
    network = oscillator.Network(jnp.zeros((64, 64, 1), int), x[..., None], 64, x > 0)
    network, which = oscillator.focus(network, x, 2)
    return oscillator.factorise(oscillator.run(network, 1.0 * which, KEY).activity[:, 0], 2)


def colour(x):
    return jnp.stack([x, x, x], 2)


def our_textures(x):
    described = texture_model._describe(colour(x), jnp.array([64, 64]))
    return texture_model.group_blocks(described.blocks, jnp.ones(14), 1.0)


SOLVERS = clm.Projected(), clm.MeanField(), clm.LinearThreshold(), clm.Asynchronous()
PROGRAMS = {
    **{type(solver).__name__: solving(solver) for solver in SOLVERS},
    **{name: learning(name) for name in get_args(Method)},
    "merge and AP": merging_and_scoring,
    "oscillator": oscillating,
    "macrocolumn": lambda x: contours.complete(colour(x), jnp.ones((7, 7, 8, 8)), KEY).found,
    "published textures": lambda x: textures.published(x, KEY).labels,
    "our textures": our_textures,
    "our contours": lambda x: superpixels._analyse(colour(x), jnp.ones((7, 7, 8, 8))),
    "nuclei's features": lambda x: jaxbind.load_model().cell_basis.features(x[None], x > 0),
    "cells' features": lambda x: jaxbind.load_model("cells").cell_basis.features(
        jnp.stack([x] * 3), x > 0
    ),
    "cell grouping": lambda x: packed._run_stencil(jnp.stack([x] * 20), x.astype(int), None),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_it_lowers_for_accelerators_without_float64_or_the_host(name):
    program, image = jax.jit(PROGRAMS[name]), jax.ShapeDtypeStruct((64, 64), jnp.float32)
    text = jax.export.export(program, platforms=["cuda", "tpu"])(image).mlir_module()
    assert "f64>" not in text
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|infeed|outfeed)", text)
