"""Prints QCO's answer, a gradient learner's, a sweep's and a network's, with and without a mesh."""

import json
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

if len(sys.argv) > 1:
    address, number = sys.argv[1], int(sys.argv[2])
    jax.distributed.initialize(
        address, 2, number, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )

from jaxbind import clm, devices  # noqa: E402
from jaxbind.interactions import Matrices  # noqa: E402
from jaxbind.learning import Example, PairConditions, Training, fit  # noqa: E402
from jaxbind.tasks.cells.train.network.loop import Descent, train  # noqa: E402

rng = np.random.default_rng(0)
labels = rng.integers(3, size=(11, 12))  # eleven fills no mesh evenly
points = np.float32(2 * labels + rng.normal(0, 0.4, labels.shape))


def basis(x):
    return Matrices([jnp.exp(-((x[:, None] - x[None]) ** 2)), jnp.ones((12, 12))])


def energy(x):
    f, solver = basis(x).interaction(jnp.array([2.0, -1])), clm.MeanField(steps=3)
    return clm.solve(f, 2, jax.random.key(0), solver=solver).energy


def results(mesh):
    examples = jax.device_get(jax.jit(jax.vmap(lambda x, y: Example(basis(x), y)))(points, labels))
    with tempfile.TemporaryDirectory() as folder:
        descent = Descent(
            lambda w, x: jnp.mean((w[None] - x) ** 2),
            lambda rng, _: rng.random(3, np.float32),
            batch=8,
            mesh=mesh,
        )
        checkpoint = Path(folder) / "c.eqx"
        trained = train(np.ones(3, np.float32), descent, steps=4, rate=0.1, checkpoint=checkpoint)
    return [
        fit(examples, PairConditions(), mesh=mesh),
        fit(examples, PairConditions(), "margin", training=Training(5, 0.1, 8), mesh=mesh),
        (devices.sweep(energy, mesh) if mesh else jax.jit(jax.vmap(energy)))(points),
        trained,
    ]


# The axes of `jax.make_mesh` are explicit, and those of our own mesh automatic.
meshes = [devices.mesh()] if jax.process_count() > 1 else [jax.make_mesh((2, 4), ("a", "b")), None]
found = [np.concatenate(jax.device_get(results(mesh))).tolist() for mesh in meshes]
print(json.dumps([jax.device_count(), jax.process_count(), *found]))
