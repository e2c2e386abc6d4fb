"""Other ways to segment, for the tables. Each takes a prepared plane and the cell diameter."""

from collections.abc import Callable

import mwatershed
import numpy as np
from jaxbind.tasks.cells.binding import SMALLEST
from jaxbind.tasks.cells.graph import OFFSETS, Graph
from scipy import ndimage
from skimage import feature, filters, measure, segmentation
from sklearn.ensemble import RandomForestClassifier

from jaxbind.tasks.cells.bases.filters import FilterBasis
from jaxbind.tasks.cells.planes.plane import Plane
from jaxbind.tasks.resampling import nearest, restore_figures

Segmenter = Callable[[Plane], np.ndarray]


def _working(plane: Plane, diameter: float) -> np.ndarray:
    return FilterBasis().at_scale(plane, diameter)


def _watershed(ground: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Split the figure, where `ground` is negative, at the necks of its distance map."""
    figure = ndimage.binary_fill_holes(ground < 0)
    depth = ndimage.gaussian_filter(ndimage.distance_transform_edt(figure), 1.5)
    peaks = (depth == ndimage.maximum_filter(depth, 9)) & figure
    labels = segmentation.watershed(-depth, measure.label(peaks), mask=figure)
    labels *= np.bincount(labels.ravel())[labels] >= SMALLEST
    return restore_figures(labels, np.where(figure, -np.abs(ground), ground), shape)


def otsu(image: Plane, diameter: float) -> np.ndarray:
    smooth = ndimage.gaussian_filter(_working(image, diameter)[0], 0.7)
    return _watershed(filters.threshold_otsu(smooth) - smooth, image.shape)


def random_forest(labelled: list[tuple[Plane, np.ndarray]], diameter: float) -> Segmenter:
    """A pixel classifier in ilastik's manner, with our rescaling and exposure, then watershed."""

    def describe(image: Plane) -> np.ndarray:
        working = _working(image, diameter)
        return feature.multiscale_basic_features(
            working, sigma_min=0.5, sigma_max=8, channel_axis=0
        )

    features = [describe(image) for image, _ in labelled]
    x = np.concatenate([f.reshape(-1, f.shape[-1]) for f in features])
    y = np.concatenate(
        [
            nearest(mask, f.shape[:2]).ravel() > 0
            for f, (_, mask) in zip(features, labelled, strict=True)
        ]
    )
    forest = RandomForestClassifier(50, max_samples=20_000, random_state=0, n_jobs=-1).fit(x, y)

    def segment(image: Plane) -> np.ndarray:
        f = describe(image)
        ground = forest.predict_proba(f.reshape(-1, f.shape[-1]))[:, 0].reshape(f.shape[:2]) - 0.5
        return _watershed(ground, image.shape)

    return segment


def components(graph: Graph) -> np.ndarray:
    return graph.components


def mutex_watershed(graph: Graph) -> np.ndarray:
    """The same interactions, grouped by Wolf et al.'s greedy rule."""
    affinities = np.zeros((len(OFFSETS), graph.components.size))
    affinities[:, graph.pixels] = graph.weights
    labels = mwatershed.agglom(affinities.reshape(-1, *graph.components.shape), OFFSETS)
    return measure.label(labels.astype(int) * (graph.components > 0), connectivity=1)
