"""COIL-100's turning objects."""

from pathlib import Path


def pairs(folder: Path, apart: int) -> list[list[Path]]:
    """Two successive views of each object, and again whenever it has turned `apart` degrees."""
    names = sorted({view.stem.split("__")[0] for view in folder.glob("obj*__*.png")})
    return [
        [folder / f"{name}__{angle}.png", folder / f"{name}__{angle + 5}.png"]
        for angle in range(0, 355, apart)
        for name in names
    ]
