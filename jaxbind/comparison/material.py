"""What the learners learn from, are tuned on and are scored on."""

import abc
from typing import Any

import numpy as np

from jaxbind.errors import InputError
from jaxbind.io.labelled import Sources
from jaxbind.synthetic import tissue
from jaxbind.tasks.cells.learn import read_lessons
from jaxbind.tasks.cells.model import CellModel
from jaxbind.tasks.cells.planes import tiles
from jaxbind.tasks.cells.planes.scaling import count_cells, median_diameter
from jaxbind.tasks.cells.teaching.course import Sheet, plan, sheets
from jaxbind.tasks.cells.teaching.priors import teachable

SQUARE = 96  # px at working scale; a user's images are cut into training images of this side
TUNING = -1  # in place of a seed
_TUNED_ON = 4  # training images
_CHECKED_ON = 12  # others, at the most


class Material(abc.ABC):
    prior: CellModel

    @abc.abstractmethod
    def lessons(self, seed: int, count: int) -> list[Sheet]:
        """A seed's larger sets hold its smaller ones."""

    @abc.abstractmethod
    def unseen(self, seed: int) -> list[Sheet]:
        """To score on. Those for `TUNING` are not those for any seed."""

    def tuning(self) -> list[Sheet]:
        return self.lessons(TUNING, _TUNED_ON)


class Simulated(Material):
    """Ring-stained tissue, so dim that the bases fail on some cells: in good light every learner
    finds all."""

    def __init__(self, prior: CellModel, held_out: int):
        self.prior, self._held_out = teachable(prior, 20.0), held_out

    def _sheets(self, seed: int, count: int, side: int) -> list[Sheet]:
        options: dict[str, Any] = {"stain": "ring", "density": 0.6, "photons": 7}
        made = (tissue(1000 * seed + i, (side, side), **options) for i in range(count))
        return [Sheet(self.prior.prepare(x), mask, mask < 0, 20.0) for x, mask in made]

    def lessons(self, seed: int, count: int) -> list[Sheet]:
        return self._sheets(seed + 1, count, 88)

    def unseen(self, seed: int) -> list[Sheet]:
        return self._sheets(501 + seed, self._held_out, 104)


def _squares(sheet: Sheet, working: float) -> list[Sheet]:
    windows = tiles.even_cover(sheet.mask.shape, int(SQUARE * sheet.diameter / working))
    parts = ((sheet.plane.part(window), sheet.mask[window]) for window in windows)
    squares = (
        Sheet(plane, mask, np.zeros(mask.shape, bool), sheet.diameter) for plane, mask in parts
    )
    return [square for square in squares if count_cells(square.mask) >= 2]


class Given(Material):
    """A user's labelled images. Tuning sees none of those that are scored."""

    def __init__(
        self,
        prior: CellModel,
        labelled: tuple[Sources, Sources],
        test: tuple[Sources, Sources] | None,
        channel: int | None,
    ):
        basis, lessons = prior.cell_basis, read_lessons(*labelled, prior, channel)
        if test is not None:
            scored = read_lessons(*test, prior, channel)
        elif len(lessons) > 1:
            lessons, scored = lessons[::2], lessons[1::2]
        else:
            raise InputError("one image cannot be learned from and scored; give two, or `test`")
        course = plan(basis, lessons, median_diameter([mask for _, mask in lessons]))
        self.prior = course.adapted(teachable(prior, course.diameter))
        whole = course.studied + course.others
        self._squares = [square for sheet in whole for square in _squares(sheet, basis.diameter)]
        if len(self._squares) < 2:
            raise InputError("the images hold too few cells to both learn and tune; label more")
        planes = ((self.prior.prepare(x), mask) for x, mask in scored)
        self._scored = [each for pair in planes for each in sheets(basis, *pair, course.diameter)]

    def _shuffled(self, seed: int) -> list[Sheet]:
        order = np.random.default_rng(seed + 1).permutation(len(self._squares))
        return [self._squares[index] for index in order]

    def lessons(self, seed: int, count: int) -> list[Sheet]:
        return self._shuffled(seed)[
            : min(count, len(self._squares) // 2) if seed == TUNING else count
        ]

    def unseen(self, seed: int) -> list[Sheet]:
        if seed != TUNING:
            return self._scored
        return self._shuffled(seed)[len(self.tuning()) :][:_CHECKED_ON]
