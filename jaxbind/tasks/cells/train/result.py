"""What training returns."""

import dataclasses

from jaxbind.tasks.cells.model import Model


@dataclasses.dataclass(frozen=True)
class ValidationScore:
    """Of one model that training tried. For strokes, a stroke that lies in a cell is a match.

    Attributes:
        ap50: TP / (TP + FP + FN), with cells matched at an IoU of 0.5.
        ap75: the same at 0.75.
        recall: the share of the labelled cells that were found.
        false_positives: the cells found that match none.
    """

    ap50: float
    ap75: float
    recall: float
    false_positives: int


@dataclasses.dataclass(frozen=True)
class Trained:
    """A model, and the scores by which it was chosen.

    Attributes:
        model: the one that was kept, after it has learned from the validation cells too.
        scores: of each model tried, among `"prior"`, `"fit"`, `"fine-tuned"` and
            `"fine-tuned+fit"`. The fit is by QCO, unless another method was asked for.
        kept: the name of the model among those.
        cells: the number of labelled cells or strokes that the scores count.
        held_back: whether these were held back from training. If there are under twelve, they
            are not, and the scores flatter the model.
        across_images: whether they lie in other images than those learned from. Only then do
            the scores say what to expect of new images.
        steps: of fine-tuning that the model has had.
    """

    model: Model
    scores: dict[str, ValidationScore]
    kept: str
    cells: int
    held_back: bool
    across_images: bool
    steps: int
