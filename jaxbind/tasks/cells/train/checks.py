"""Notice labels that were not meant as they were read."""

import warnings

import numpy as np

from jaxbind.errors import InputWarning
from jaxbind.tasks.cells.instances.classifier import Logistic
from jaxbind.tasks.cells.train.evaluation import Evaluation
from jaxbind.tasks.cells.train.metrics import Metrics

_FEWEST_UNDRAWN = 3
_UNDRAWN_SHARE = 0.4  # of the drawn cells
_LEAST_RECALL = 0.25


def _warn(text: str) -> None:
    warnings.warn(text, InputWarning, stacklevel=4)


def check_all_drawn(evaluation: Evaluation) -> None:
    """Warn if the background holds many cells as convincing as the drawn ones."""
    classifier, metrics = evaluation.segmenter.classifier, evaluation.metrics("all")
    if not isinstance(classifier, Logistic) or metrics.recall < 0.5:
        return
    drawn, undrawn = [], []
    for _, mask, _, objects, match in evaluation.predictions:
        odds, kept = classifier.log_odds(objects.features), objects.kept(classifier)
        on_background = np.bincount(objects.labels.ravel(), mask.ravel() == 0)
        drawn.extend(odds[kept & (match.right == 1)])
        undrawn.extend(odds[kept & (on_background > 0.9 * objects.areas)])
    if not drawn:
        return
    # Half of the drawn cells are above their median, and so would be half of the forgotten ones.
    alike = min(2 * int(np.count_nonzero(np.array(undrawn) >= np.median(drawn))), len(undrawn))
    if alike >= max(_FEWEST_UNDRAWN, _UNDRAWN_SHARE * len(drawn)):
        _warn(
            f"{len(metrics.overlaps)} cells are drawn, and about {alike} like them are not. "
            "Undrawn cells count as background, so the model learns to miss them. If you drew "
            "only some of the cells, pass --partial"
        )


def check_finds_cells(metrics: Metrics) -> None:
    if metrics.recall < _LEAST_RECALL:
        _warn(
            f"the model finds only {np.count_nonzero(metrics.overlaps)} of {len(metrics.overlaps)} "
            "labelled cells. If only some cells are drawn, pass --partial; for brush strokes, "
            "--strokes. Otherwise check --channel and --diameter, or give --refine more steps"
        )
