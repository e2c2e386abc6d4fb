"""Other ways to segment, for the tables. They get our rescaling and exposure."""

from collections.abc import Callable
from functools import partial

import mwatershed
import numpy as np
from datasets import Labelled
from scipy import ndimage
from skimage import feature, filters, measure, segmentation
from sklearn.ensemble import RandomForestClassifier

from jaxbind.tasks.cells.bases.filters import FilterBasis
from jaxbind.tasks.cells.grouping.binding import SMALLEST
from jaxbind.tasks.cells.grouping.graph import OFFSETS, Graph
from jaxbind.tasks.cells.planes.plane import prepare
from jaxbind.tasks.cells.planes.scaling import (
    WORKING_DIAMETER,
    median_diameter,
    resize,
    working_shape,
)
from jaxbind.tasks.resampling import nearest, restore_figures

Segmenter = Callable[[np.ndarray], np.ndarray]


def _working(image: np.ndarray, diameter: float) -> np.ndarray:
    """Channels first. One alone is exposed for its typical cell."""
    if image.ndim == 2:
        return FilterBasis().at_scale(prepare(image), diameter)
    plane = prepare(np.moveaxis(image, -1, 0))
    return resize(plane.pixels, working_shape(plane.shape, WORKING_DIAMETER / diameter))


def _watershed(ground: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Split the figure, where `ground` is negative, at the necks of its distance map."""
    figure = ndimage.binary_fill_holes(ground < 0)
    depth = ndimage.gaussian_filter(ndimage.distance_transform_edt(figure), 1.5)
    peaks = (depth == ndimage.maximum_filter(depth, 9)) & figure
    labels = segmentation.watershed(-depth, measure.label(peaks), mask=figure)
    labels *= np.bincount(labels.ravel())[labels] >= SMALLEST
    return restore_figures(labels, np.where(figure, -np.abs(ground), ground), shape)


def threshold(image: np.ndarray, diameter: float) -> np.ndarray:
    smooth = ndimage.gaussian_filter(_working(image, diameter)[0], 0.7)
    return _watershed(filters.threshold_otsu(smooth) - smooth, image.shape)


def otsu(labelled: Labelled) -> Segmenter:
    """Otsu's threshold, then watershed. The labels give only the diameter."""
    return partial(threshold, diameter=median_diameter([mask for _, mask in labelled]))


def _classes(mask: np.ndarray, borders: bool) -> np.ndarray:
    """0 on the background and 1 on cells; with `borders`, 2 on their outlines."""
    rim = (mask > 0) & segmentation.find_boundaries(mask, 2, mode="inner")
    return (mask > 0) * 1 + (rim & borders)


def _from_cores(chances: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Grow each connected inside of a cell up to the borders."""
    ground, inside, _ = np.moveaxis(chances, -1, 0)
    cores = measure.label(ndimage.gaussian_filter(inside, 0.7) > 0.5, connectivity=1)
    cores *= np.bincount(cores.ravel())[cores] >= SMALLEST
    labels = segmentation.watershed(-inside, cores, mask=ground < 0.5)
    return restore_figures(labels, ground - 0.5, shape)


def random_forest(labelled: Labelled, borders: bool = False) -> Segmenter:
    """A pixel classifier in ilastik's manner, on all channels, then watershed. With `borders` the
    cells' outlines are a third class."""
    diameter = median_diameter([mask for _, mask in labelled])

    def describe(image: np.ndarray) -> np.ndarray:
        working = _working(image, diameter)
        return feature.multiscale_basic_features(
            working, sigma_min=0.5, sigma_max=8, channel_axis=0
        )

    features = [describe(image) for image, _ in labelled]
    masks = (nearest(mask, f.shape[:2]) for f, (_, mask) in zip(features, labelled, strict=True))
    x = np.concatenate([f.reshape(-1, f.shape[-1]) for f in features])
    y = np.concatenate([_classes(mask, borders).ravel() for mask in masks])
    forest = RandomForestClassifier(50, max_samples=20_000, random_state=0, n_jobs=-1).fit(x, y)

    def segment(image: np.ndarray) -> np.ndarray:
        f = describe(image)
        chances = forest.predict_proba(f.reshape(-1, f.shape[-1])).reshape(*f.shape[:2], -1)
        if borders:
            return _from_cores(chances, image.shape[:2])
        return _watershed(chances[..., 0] - 0.5, image.shape[:2])

    return segment


def components(graph: Graph) -> np.ndarray:
    return graph.components


def mutex_watershed(graph: Graph) -> np.ndarray:
    """The same interactions, grouped by Wolf et al.'s greedy rule."""
    affinities = np.zeros((len(OFFSETS), graph.components.size))
    affinities[:, graph.pixels] = graph.weights
    labels = mwatershed.agglom(affinities.reshape(-1, *graph.components.shape), OFFSETS)
    return measure.label(labels.astype(int) * (graph.components > 0), connectivity=1)


def joined(planes: np.ndarray, least: float = 0.25) -> np.ndarray:
    """Link each cell to its best match in the plane before, if their IoU is at least `least`, and
    no other cell matches that one better. Cellpose stitches stacks by this rule."""
    linked, count = np.zeros_like(planes), 0
    for depth, plane in enumerate(planes):
        before = linked[depth - 1] if depth else np.zeros_like(plane)
        shared = np.zeros((plane.max() + 1, count + 1))
        np.add.at(shared, (plane, before), 1)
        iou = shared / np.maximum(shared.sum(1, keepdims=True) + shared.sum(0) - shared, 1)
        iou[0] = iou[:, 0] = 0
        numbers = (iou * (iou >= least) * (iou == iou.max(0))).argmax(1)
        new = np.flatnonzero(numbers == 0)[1:]
        numbers[new] = count + 1 + np.arange(len(new))
        linked[depth], count = numbers[plane], count + len(new)
    return linked
