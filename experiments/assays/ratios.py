"""How far the measured ratio of nucleus to cytoplasm is from the truth, on simulated fields.

python experiments/assays/ratios.py
"""

import numpy as np

import jaxbind

RATIOS = 0.5, 1, 2, 4
SIZE = 384, 384


def errors(blur: float, density: float, ring: float | None, found: bool) -> dict[str, list[float]]:
    """For each ratio, the median cell's error in percent."""
    columns = {"nc_ratio_c0": [], "nc_core_ratio_c0": []}
    for seed, ratio in enumerate(RATIOS):
        image, cells, nuclei = jaxbind.synthetic.translocation(
            seed, ratio, SIZE, diameter=40, density=density, blur=blur
        )
        nuclei = jaxbind.segment(image[1]) if found else nuclei
        if ring:
            table = jaxbind.measure(image, nuclei, ring=ring, exclude_edge=True)
        else:
            table = jaxbind.measure(image, cells, nuclei=nuclei, exclude_edge=True)
        for title, own in columns.items():
            own.append(100 * (np.nanmedian(table[title]) / ratio - 1))
    return columns


print(f"error in % at the true ratios {RATIOS}")
for found, ring in (False, None), (False, 4), (True, 4):
    for blur, density in (0, 0.4), (0, 1.0), (0.5, 0.4), (1, 0.4):
        name = f"{'found' if found else 'true'} labels, ring {ring}, blur {blur}, density {density}"
        for title, own in errors(blur, density, ring, found).items():
            print(f"{name:48} {title:19}", *(f"{error:+6.1f}" for error in own))
