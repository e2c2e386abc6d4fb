"""Learn the weights from tracked movies."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np

from jaxbind.errors import InputError
from jaxbind.io.choices import Choice
from jaxbind.io.files import PathLike
from jaxbind.io.models import check_writable
from jaxbind.tasks.options import check_seed
from jaxbind.tasks.tracking.api import read, score, track_movie
from jaxbind.tasks.tracking.inputs import find_movies, images_for
from jaxbind.tasks.tracking.linking import link
from jaxbind.tasks.tracking.model import Model, as_model
from jaxbind.tasks.tracking.movies import Source
from jaxbind.tasks.tracking.terms import Weights
from jaxbind.tasks.tracking.tracks import Tracks, frames_of

Method = Literal["reweighted", "qco", "margin"]
Tracked = Tracks | PathLike

_RIDGE = 3.0  # the pull toward the prior's weights


def _read_all(
    tracked: Tracked | Sequence[Tracked], images: Source | None, **options: Any
) -> list[Tracks]:
    given = [tracked] if isinstance(tracked, Tracks | str | os.PathLike) else list(tracked)
    if not given or not all(isinstance(each, Tracks | str | os.PathLike) for each in given):
        raise InputError("give the files of tracked movies, or arrays through tracking.read")
    named = [Path(each) for each in given if not isinstance(each, Tracks)]
    paths = find_movies(named, options["volume"], tracked=True)
    movies = [read(path, images=images_for(path, images, paths), **options) for path in paths]
    return movies + [each for each in given if isinstance(each, Tracks)]


def _conditions(
    movies: Sequence[Tracks], weights: Weights, rng: np.random.Generator
) -> tuple[list[str], np.ndarray]:
    """The terms' names and the vectors Z, from tracking the movies with these weights.

    The tracker goes by its own earlier links, not the true ones, as it will have to later.
    """
    from jaxbind.tasks.tracking.conditions import rival_rows

    names, rows = [], []
    for truth in movies:
        seen = 0
        for step in link(frames_of(truth.movie, truth.images), weights):
            true = truth.predecessor[seen : seen + len(step.predecessors)]
            seen += len(true)
            if step.pair and step.candidates:
                rows.append(rival_rows(step.pair, step.candidates, true, weights, rng))
                names = step.candidates.names
    return names, np.concatenate(rows)


def learn_tracks(
    tracked: Tracked | Sequence[Tracked],
    *,
    out: PathLike | None = None,
    images: Source | None = None,
    prior: Model | PathLike | None = None,
    method: Method = "reweighted",
    rounds: int = 3,
    seed: int = 0,
    report: Callable[[str], object] | None = None,
    channel: Choice | None = None,
    axes: str | None = None,
    volume: bool = False,
    z_step: float | None = None,
) -> Model:
    """Learn how your cells move and divide, from a few frames that are tracked rightly.

    Args:
        tracked: files such as `a.tif` with `a.txt` beside it, folders of them, or results of
            `tracking.read`.
        out: a file to save the model in.
        images: for the files; see `jaxbind.track`, also for `channel`, `axes`, `volume`, `z_step`.
        prior: the model to start from and stay near. By default the shipped one.
        method: `qco` is one linear solve; `reweighted` repeats it on the conditions that still
            fail; `margin` descends their hinge loss. See `jaxbind.learning.fit`.
        rounds: of finding the rivals of the true lineage, and solving for all found so far.
        seed: of the search for rivals.
        report: is given a line for each movie, with its scores before and after.

    Raises:
        InputError: if a lineage table disagrees with its labels, or no cell is linked.
    """
    from jaxbind.tasks.tracking.conditions import solve

    if method not in get_args(Method):
        raise ValueError(f"method must be one of {', '.join(get_args(Method))}, not {method!r}")
    if rounds < 1:
        raise ValueError(f"rounds must be at least 1, not {rounds}")
    check_seed(seed)
    if out is not None:
        check_writable(Path(out))
    model = start = as_model(prior)
    movies = _read_all(tracked, images, channel=channel, axes=axes, volume=volume, z_step=z_step)
    for truth in movies:
        elapsed = truth.cells.time - truth.cells.time[truth.predecessor]
        if not np.any((truth.predecessor >= 0) & (elapsed == 1)):
            raise InputError(f"{truth.movie.name}: no cell is linked from one frame to the next")

    rng, found = np.random.default_rng(seed), []
    for _ in range(rounds):
        names, rows = _conditions(movies, model.weights, rng)
        found.append(rows)
        near = np.array([start.weights.get(name, 0.0) for name in names])
        weights = solve(np.concatenate(found), near, _RIDGE * len(found), method)
        model = Model(dict(zip(names, weights.tolist(), strict=True)))

    if out is not None:
        model.save(out)
    for truth in movies if report else ():
        before, after = (
            score(truth, track_movie(truth.movie, truth.images, m)) for m in (start, model)
        )
        report(f"{truth.movie.name}: before, {before}; now, {after}")  # pyright: ignore
    return model
