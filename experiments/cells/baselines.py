"""Other ways to segment, for the tables. They get our normalisation and rescaling."""

from collections.abc import Callable
from functools import partial

import datasets
import mwatershed
import numpy as np
from datasets import Labelled
from scipy import ndimage
from skimage import feature, filters, measure, segmentation, transform
from sklearn.ensemble import RandomForestClassifier

from jaxbind import cells

Segmenter = Callable[[np.ndarray], np.ndarray]
SMALLEST = 20  # px at the working scale


def _working(image: np.ndarray, diameter: float) -> np.ndarray:
    """Channels first. One alone is normalised as for the nuclei model."""
    batch = cells.prepare(
        [image], model="nuclei" if image.ndim == 2 else "cells", diameter=diameter
    )[0]
    return np.asarray(batch.pixels)[:, : batch.inside[:, 0].sum(), : batch.inside[0].sum()]


def _nearest(labels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return transform.resize(labels, shape, order=0, anti_aliasing=False)


def _restored(labels: np.ndarray, background: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """At full size, with outlines where the interpolated `background` crosses 0."""
    grown = _nearest(segmentation.expand_labels(labels, 1), shape)
    return grown * (transform.resize(background, shape, order=1) < 0)


def _diameter(labelled: Labelled) -> float:
    return float(np.median([datasets.diameter(mask) for _, mask in labelled]))


def _watershed(background: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Split the foreground, where `background` is negative, at the necks of its distance map."""
    foreground = ndimage.binary_fill_holes(background < 0)
    depth = ndimage.gaussian_filter(ndimage.distance_transform_edt(foreground), 1.5)
    peaks = (depth == ndimage.maximum_filter(depth, 9)) & foreground
    labels = segmentation.watershed(-depth, measure.label(peaks), mask=foreground)
    labels *= np.bincount(labels.ravel())[labels] >= SMALLEST
    return _restored(labels, np.where(foreground, -np.abs(background), background), shape)


def threshold(image: np.ndarray, diameter: float) -> np.ndarray:
    smooth = ndimage.gaussian_filter(_working(image, diameter)[0], 0.7)
    return _watershed(filters.threshold_otsu(smooth) - smooth, image.shape)


def otsu(labelled: Labelled) -> Segmenter:
    """Otsu's threshold, then watershed. The labels give only the diameter."""
    return partial(threshold, diameter=_diameter(labelled))


def _classes(mask: np.ndarray, borders: bool) -> np.ndarray:
    """0 on the background and 1 on cells; with `borders`, 2 on their outlines."""
    rim = (mask > 0) & segmentation.find_boundaries(mask, 2, mode="inner")
    return (mask > 0) * 1 + (rim & borders)


def _from_cores(chances: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Grow each connected inside of a cell up to the borders."""
    background, inside, _ = np.moveaxis(chances, -1, 0)
    cores = measure.label(ndimage.gaussian_filter(inside, 0.7) > 0.5, connectivity=1)
    cores *= np.bincount(cores.ravel())[cores] >= SMALLEST
    labels = segmentation.watershed(-inside, cores, mask=background < 0.5)
    return _restored(labels, background - 0.5, shape)


def random_forest(labelled: Labelled, borders: bool = False) -> Segmenter:
    """A pixel classifier in ilastik's manner, on all channels, then watershed. With `borders` the
    cells' outlines are a third class."""
    diameter = _diameter(labelled)

    def describe(image: np.ndarray) -> np.ndarray:
        working = _working(image, diameter)
        return feature.multiscale_basic_features(
            working, sigma_min=0.5, sigma_max=8, channel_axis=0
        )

    features = [describe(image) for image, _ in labelled]
    masks = (_nearest(mask, f.shape[:2]) for f, (_, mask) in zip(features, labelled, strict=True))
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


def components(graph: cells.AffinityGraph) -> np.ndarray:
    return graph.components


def mutex_watershed(graph: cells.AffinityGraph) -> np.ndarray:
    """The same interactions, grouped by Wolf et al.'s greedy rule."""
    affinities = np.zeros((len(graph.offsets), graph.components.size))
    affinities[:, graph.pixels] = graph.weights
    labels = mwatershed.agglom(affinities.reshape(-1, *graph.components.shape), graph.offsets)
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
