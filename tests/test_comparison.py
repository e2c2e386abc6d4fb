import numpy as np
import pytest

import jaxbind
from jaxbind import InputError, comparison, synthetic
from jaxbind.comparison.data import TUNING, Given

PAIRS = [synthetic.tissue(seed, (110, 220), diameter=20) for seed in range(4)]
IMAGES, MASKS = map(list, zip(*PAIRS, strict=True))


def test_a_users_own_images_are_compared():
    (trial,) = comparison.compare("neural", ["qco"], [2], seeds=2, images=IMAGES, masks=MASKS)
    assert len(trial) == 7
    assert min(trial.ap50) > 0.8
    data = Given(jaxbind.load_model(), (IMAGES, MASKS), None, None)
    masks = [sample.mask for seed in (0, 1) for sample in data.training(seed, 2)]
    assert trial.cells == sum(len(np.unique(mask)) - 1 for mask in masks) / 2
    assert comparison.plot([trial]).axes[0].get_xlabel() == "labelled cells"


def test_tuning_and_learning_see_nothing_that_is_scored():
    data = Given(jaxbind.load_model(), (IMAGES, MASKS), None, None)
    training, checked = data.tuning(), data.unseen(TUNING)
    assert checked
    for one, others in ((data.training(0, 99), data.unseen(0)), (training, checked)):
        assert not any(
            np.shares_memory(a.image.pixels, b.image.pixels) for a in one for b in others
        )
    assert all(
        np.array_equal(a.mask > 0, b > 0) for a, b in zip(data.unseen(0), MASKS[1::2], strict=True)
    )


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"learners": ["adam"]}, ValueError, "learners must be among"),
        ({"basis": "filters", "learners": ["refined"]}, ValueError, "has no network"),
        ({"images": IMAGES}, ValueError, "both images and masks"),
        ({"images": IMAGES[:1], "masks": MASKS[:1]}, InputError, "give two"),
    ],
)
def test_bad_input_names_its_cause(options, error, message):
    with pytest.raises(error, match=message):
        next(comparison.compare(**{"basis": "neural"} | options))
