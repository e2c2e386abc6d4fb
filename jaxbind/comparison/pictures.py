"""The comparison as a figure."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from jaxbind.comparison.trials import LEARNERS, REFINERS, Trial


def plot(trials: Sequence[Trial]) -> Figure:
    """Held-out AP50 against labels and against time, with the standard deviation over seeds.

    Each `basis` among the trials gets a column.
    """
    bases = list(dict.fromkeys(trial.basis for trial in trials))
    counted = all(trial.cells for trial in trials)
    amount = ("cells", "labelled cells") if counted else ("images", "training images")
    figure = Figure((3.2 * len(bases) + 1.8, 5.6), layout="constrained")
    panels = figure.subplots(2, len(bases), squeeze=False, sharey="col")
    for basis, column in zip(bases, panels.T, strict=True):
        for axes, (field, label) in zip(
            column, (amount, ("seconds", "seconds to learn")), strict=True
        ):
            for colour, learner in enumerate([*LEARNERS, *REFINERS]):
                if own := [t for t in trials if (t.basis, t.learner) == (basis, learner)]:
                    x, y = [getattr(t, field) for t in own], np.array([t.ap50 for t in own])
                    style = {"color": f"C{colour}", "marker": ".", "elinewidth": 0.5}
                    axes.errorbar(x, y.mean(1), y.std(1), label=learner, **style)
            axes.set(xscale="log", xlabel=label, ylabel="held-out AP50")
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
            axes.xaxis.set_major_formatter("{x:g}")
            axes.xaxis.set_minor_formatter("")
        column[0].set_title(basis, parse_math=False)
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside right upper")
    return figure
