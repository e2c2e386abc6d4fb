import numpy as np
import pytest
from skimage import measure

from jaxbind.synthetic import FORMS, LOOKS, cell_shapes, micrograph


@pytest.mark.parametrize("form", FORMS)
def test_cells_are_whole_and_of_about_the_size_asked_for(form):
    masks = [cell_shapes(seed, (128, 160), form=form, diameter=16) for seed in range(3)]
    areas = np.concatenate([np.bincount(mask.ravel())[1:] for mask in masks])
    assert 11 < 2 * np.sqrt(np.median(areas) / np.pi) < 21
    assert all(measure.label(mask).max() == mask.max() > 10 for mask in masks)


def test_rods_and_long_cells_are_longer_than_round_ones():
    def elongation(form):
        cells = measure.regionprops(cell_shapes(0, form=form, density=0.3))
        return np.median([cell.eccentricity for cell in cells])

    assert min(elongation("rods"), elongation("long")) > elongation("round")


@pytest.mark.parametrize("look", LOOKS)
def test_a_micrograph_is_seeded_and_shows_its_mask(look):
    mask = cell_shapes(0, (96, 96), diameter=16, density=0.3)
    image, empty = (micrograph(1, cells, look, counterstain=True) for cells in (mask, 0 * mask))
    assert image.shape == empty.shape == (96, 96, 4 if look == "section" else 2)
    assert np.isfinite([image, empty]).all()
    assert (image == micrograph(1, mask, look, counterstain=True)).all()
    assert image[mask > 0, -1].mean() > image[mask == 0, -1].mean()


def test_bad_arguments():
    with pytest.raises(ValueError, match="form must be"):
        cell_shapes(0, form="square")
    with pytest.raises(ValueError, match="plane of integers"):
        micrograph(0, np.ones((5, 5)))
