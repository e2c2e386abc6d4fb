"""What a stroke of the mouse can mean."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxbind.tasks.cells.interactive.annotator import Annotator


class Stroke(NamedTuple):
    path: Float[np.ndarray, "points 2"]  # of the mouse; empty for napari's polygon tool
    painted: Bool[np.ndarray, "h w"]  # by the brush

    @property
    def line(self) -> np.ndarray:
        return self.path if len(self.path) else self.painted

    @property
    def start(self) -> np.ndarray | None:
        return self.path[0] if len(self.path) else None


class Tool(NamedTuple):
    name: str
    key: str
    hint: str
    apply: Callable[[Annotator, Stroke], None]
    brush: bool = False  # whether its width counts


TOOLS = (
    Tool(
        "Accept",
        "A",
        "Click a cell that is right, or drag over several.",
        lambda annotator, stroke: annotator.accept(stroke.line),
    ),
    Tool(
        "Delete",
        "D",
        "Click what is no cell. It becomes background.",
        lambda annotator, stroke: annotator.delete(stroke.line),
    ),
    Tool(
        "Join",
        "J",
        "Drag from one piece of a cell into the other.",
        lambda annotator, stroke: annotator.join(stroke.line),
    ),
    Tool(
        "Cut",
        "C",
        "Drag across a clump, where its cells meet.",
        lambda annotator, stroke: annotator.cut(stroke.line),
    ),
    Tool(
        "Outline",
        "O",
        "Drag around a cell that is missed or misshapen.",
        lambda annotator, stroke: annotator.draw(stroke.line),
    ),
    Tool(
        "Paint cell",
        "P",
        "Paint a whole cell. Start in one of yours to add to it.",
        lambda annotator, stroke: annotator.draw(stroke.painted, onto=stroke.start),
        brush=True,
    ),
    Tool(
        "Background",
        "B",
        "Paint where there is no cell.",
        lambda annotator, stroke: annotator.mark_background(stroke.painted),
        brush=True,
    ),
    Tool(
        "Erase",
        "E",
        "Paint over your labels to take them back.",
        lambda annotator, stroke: annotator.erase(stroke.painted),
        brush=True,
    ),
)
