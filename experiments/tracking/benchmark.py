"""Ours beside LapTrack on real lineages: python experiments/tracking/benchmark.py DATA [SET...]

Everything is learned or tuned on a movie's first frames, and scored on the rest: once as the cells
are, and once with 5% of them dropped, split or merged in both parts.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import baseline
import datasets
from traccuracy import TrackingGraph, run_metrics
from traccuracy.loaders import load_ctc_data
from traccuracy.matchers import CTCMatcher
from traccuracy.metrics import CTCMetrics

import jaxbind
from jaxbind import synthetic, tracking

DEFAULT, *OTHER_LEARNERS = "reweighted", "qco", "margin"


def as_graph(tracks: tracking.Tracks) -> TrackingGraph:
    with tempfile.TemporaryDirectory() as folder:
        tracking.write_ctc(folder, tracks)
        return load_ctc_data(folder, run_checks=False)


def challenge_measures(truth: tracking.Tracks, tracks: tracking.Tracks) -> str:
    (measures,), _ = run_metrics(as_graph(truth), as_graph(tracks), CTCMatcher(), [CTCMetrics()])
    return ", ".join(f"{name} {measures['results'][name]:.4f}" for name in ("TRA", "LNK"))


def trackings(
    first: tracking.Tracks, rest: tracking.Tracks, costs: list[str], learners: list[str]
) -> Iterator[tuple[str, tracking.Tracks]]:
    settings = baseline.tuned(first, costs)
    yield f"LapTrack, {settings}", baseline.tracker(rest, settings.cost)(settings)
    labels = datasets.renumbered(rest.labels)
    yield "shipped", jaxbind.track(labels)
    for method in learners:
        yield method, jaxbind.track(labels, jaxbind.learn_tracks(first, method=method))


def report(data: Path, name: str) -> None:
    clean = datasets.learning(data, name), datasets.reporting(data, name)
    spoiled = [synthetic.segmentation_errors(seed, *part) for seed, part in enumerate(clean, 1)]
    costs = ["distance"] if name == "nuclei" else ["distance", "overlap"]  # it has no outlines
    truth = tracking.read(*clean[1])
    for condition, parts in ("as it is", clean), ("with errors", spoiled):
        first, rest = (tracking.read(*part) for part in parts)
        print(f"{name}, {condition}: learning from {first}; scoring on {rest}")
        learners = [DEFAULT, *OTHER_LEARNERS] if parts is clean else [DEFAULT]
        for method, tracks in trackings(first, rest, costs, learners):
            more = "" if method in OTHER_LEARNERS else f"; {challenge_measures(truth, tracks)}"
            print(f"  {method}: {tracking.score(rest, tracks)}{more}", flush=True)


if __name__ == "__main__":
    for name in sys.argv[2:] or datasets.LEARNING_LINKS:
        report(Path(sys.argv[1]), name)
