"""`predict` and `segment`, for arrays and files alike."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Integer
from tqdm import tqdm

from jaxbind.errors import InputError
from jaxbind.io.choices import Channel, Choice
from jaxbind.io.files import PathLike
from jaxbind.io.images import Source
from jaxbind.io.surveys import one_field
from jaxbind.tasks.cells.checkpoint import as_model, shipped
from jaxbind.tasks.cells.inputs import channel_of_nuclei, check_options, read_for
from jaxbind.tasks.cells.instances import packed
from jaxbind.tasks.cells.model import CellModel, Model
from jaxbind.tasks.cells.pipeline import Found, Options, find_cells, with_nuclei
from jaxbind.tasks.cells.preprocess.stacks import as_volumes


@dataclasses.dataclass(frozen=True, eq=False)
class Segmentation:
    """What `predict` finds.

    Attributes:
        labels: the cells from 1 in each plane or volume, at the image's own size.
        scores: `scores[..., k - 1]` is the model's estimate of the chance that cell k is a whole,
            real cell; NaN where a plane of a stack has no cell k. A model with no network gives
            its pixels' mean lead over the background, from 0 to 1.
        diameter: of the typical cell as it was assumed, in pixels; of a stack the median. It is
            None for an image that holds nothing but noise.
        notes: what the pipeline decided that you may want to check.
        nuclei: if they were asked for, each nucleus under the number of its cell.
    """

    labels: Integer[np.ndarray, "*stack h w"]
    scores: Float[np.ndarray, "*leading cells"]
    diameter: float | None
    notes: tuple[str, ...] = ()
    nuclei: Integer[np.ndarray, "*stack h w"] | None = None


def notes_on(
    model: CellModel, options: Options, diameters: Sequence[float | None], strays: int
) -> list[str]:
    """For the planes or volumes with these diameters, and so many nuclei in no cell."""
    notes, used = [], [each for each in diameters if each is not None]
    if not used:
        notes.append("the image holds nothing but noise, so no cells were looked for")
    elif len(used) < len(diameters):
        notes.append(f"{len(diameters) - len(used)} parts of the stack hold nothing but noise")
    others = [each for each in used if each != model.diameter]
    if others and model.adapts_diameter and not options.diameter:
        notes.append(
            f"the cells are about {np.median(others):.0f} px across, where the model learned "
            f"{model.diameter:.0f}, so they were segmented at their own size"
        )
    if strays:
        notes.append(f"{strays} of the nuclei lie in no cell that was found, and are left out")
    return notes


def _cells_and_nuclei(
    model: CellModel, pixels: np.ndarray, stain: np.ndarray, z_step: float | None, options: Options
) -> tuple[Found, Integer[np.ndarray, "*grid"], int]:
    """The cells of a plane or a volume, the nuclei that the `stain` shows in them, and the number
    of those that lie in no cell."""
    reader = shipped("nuclei")
    nuclei = find_cells(reader.normalise(stain, z_step), reader, Options()).labels
    found = find_cells(model.normalise(pixels, z_step), model, options._replace(nuclei=nuclei))
    found, numbered = with_nuclei(found, nuclei)
    return found, numbered, int(nuclei.max()) - len(np.unique(nuclei[numbered > 0]))


def predict(
    image: Source,
    model: Model | PathLike | None = None,
    *,
    diameter: float | None = None,
    channel: Choice | None = None,
    nuclei: Channel | None = None,
    stack: bool = False,
    axes: str | None = None,
    group_channels: bool | str = False,
    volume: bool = False,
    z_step: float | None = None,
    mixed_sizes: bool = False,
    partition: packed.Partition = packed.partition,
    progress: bool = False,
) -> Segmentation:
    """Find the cells of an image, with a score for each.

    A stack is segmented plane by plane, unless it is a `volume`.

    Args:
        image: a file or an array.
        model: a model, its file, or the name of a shipped one: `"nuclei"`, the default, or
            `"cells"`.
        diameter: of a typical cell in pixels. By default a shipped model estimates it, and
            a learned one starts from that of its masks.
        channel: a number from 0 or a name, or a list of them. By default a learned model finds
            its own, by their names if it can, and `"cells"` reads all that differ, up to three.
        nuclei: the channel that shows them. They are segmented by the nuclei model and guide the
            grouping; `model` is for the whole cells, and by default `"cells"`.
        stack: see `jaxbind.io.read_image`, also for `axes`.
        group_channels: `image` is one of a field's files, or a list of them all, with a channel
            in each; see `jaxbind.segment_files`.
        volume: give each cell one number through the depth, for each time point.
        z_step: the distance between a volume's planes, in pixels. By default the file's, or
            else, with a warning, that of the volumes that the model learned from.
        mixed_sizes: if many cells are over twice as large or small as the typical one, segment
            at both sizes. On cells of one size this can break them up.
        partition: a function from a tile's `cells.AffinityGraph` to its labels, in place of
            `cells.partition`.
        progress: show a bar if it takes long.

    Raises:
        InputError: if the image or the model cannot be used.
    """
    model = as_model("cells" if model is None and nuclei is not None else model)
    check_options(model, diameter, channel, volume, z_step, mixed_sizes)
    if nuclei is not None and partition is not packed.partition:
        raise InputError("the nuclei guide the CLM, so they cannot go with another partition")
    source = one_field(image, group_channels) if group_channels else image
    picture = read_for(model, source, channel, stack, axes)
    if volume:
        picture, z_step = as_volumes(picture, z_step, model.volume_parts().z_step)
    options = Options(diameter, mixed_sizes, partition, progress)

    stain = None if nuclei is None else channel_of_nuclei(picture, nuclei).pixels
    numbered, strays = None if nuclei is None else np.zeros(picture.shape, np.int32), []

    def cells_at(index: tuple[int, ...]) -> Found:
        pixels = picture.pixels[index]
        if stain is None or numbered is None:
            return find_cells(model.normalise(pixels, z_step), model, options)
        found, numbered[index], count = _cells_and_nuclei(
            model, pixels, stain[index], z_step, options
        )
        strays.append(count)
        return found

    leading = picture.shape[: -3 if volume else -2]
    labels, scores, diameters = np.zeros(picture.shape, np.int32), {}, []
    unit, quiet = "volumes" if volume else "planes", None if progress and leading else True
    for index in tqdm(list(np.ndindex(leading)), unit, leave=False, delay=2, disable=quiet):
        found = cells_at(index)
        if leading:
            labels[index] = found.labels
        else:
            labels = found.labels  # a large one is not copied
        scores[index] = found.scores[1:]
        diameters.append(found.diameter)

    table = np.full((*leading, max(map(len, scores.values()))), np.nan, np.float32)
    for index, row in scores.items():
        table[index][: len(row)] = row
    used = [each for each in diameters if each is not None]
    typical = float(np.median(used)) if used else None
    notes = notes_on(model, options, diameters, sum(strays))
    return Segmentation(labels, table, typical, tuple(notes), numbered)


@functools.wraps(predict, assigned=())  # for its signature
def segment(
    image: Source, model: Model | PathLike | None = None, **options: Any
) -> Integer[np.ndarray, "*stack h w"]:
    """Number the cells from 1, at the image's own size. It takes the arguments of `predict`."""
    return predict(image, model, **options).labels
