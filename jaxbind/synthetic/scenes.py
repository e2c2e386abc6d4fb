"""Scenes of flat objects in few colours, so that colour alone does not part them."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Integer

_Scene = tuple[Float[np.ndarray, "side side 3"], Integer[np.ndarray, "side side"]]
_Piece = frozenset[tuple[int, int]]

_PALETTE = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [1, 0, 1], [0, 1, 1]], np.float32)
_BLOCK = 4  # px
_LEAST_SEEN, _MOST_UNCLEAR = 0.5, 0.1  # of a sprite
_TRIES = 10_000


def _pieces() -> list[_Piece]:
    """The 19 tetrominoes, each with its first block in reading order at (0, 0)."""
    found = set()
    for rows in ("####", "##/##", "###/.#.", "###/#..", "##./.##"):
        blocks = np.array([[mark == "#" for mark in row] for row in rows.split("/")])
        for turned in (np.rot90(each, turn) for each in (blocks, blocks.T) for turn in range(4)):
            places = np.argwhere(turned)
            found.add(tuple(map(tuple, (places - places[0]).tolist())))
    return [frozenset(piece) for piece in sorted(found)]


_PIECES = _pieces()


def _moved(piece: _Piece, y: int, x: int) -> _Piece:
    return frozenset((y + down, x + right) for down, right in piece)


def _tilings(blocks: _Piece) -> int:
    """In how many ways tetrominoes fill these blocks."""
    if not blocks:
        return 1
    first = min(blocks)
    placed = (_moved(piece, *first) for piece in _PIECES)
    return sum(_tilings(blocks - piece) for piece in placed if piece <= blocks)


def _check(side: int, least: int, objects: int, colours: int) -> None:
    if side < least or objects < 1 or not 1 <= colours <= len(_PALETTE):
        raise ValueError(
            f"side must be at least {least}, objects at least 1, and colours 1 to {len(_PALETTE)}"
        )


def _tries(side: int, objects: int) -> Iterator[int]:
    yield from range(_TRIES)
    raise ValueError(f"{objects} objects do not fit a side of {side}; ask for fewer, or more room")


def _painted(labels: np.ndarray, hues: np.ndarray) -> _Scene:
    return np.vstack([np.zeros((1, 3), np.float32), _PALETTE[hues]])[labels], labels


def tetrominoes(seed: int, side: int = 32, objects: int = 4, *, colours: int = 3) -> _Scene:
    """An RGB image of tetrominoes on black, and its labels with 0 as the background.

    Blocks are 4 px wide. Each piece shares a side with an earlier one, and no line parts two of
    one colour: only their shapes do. A scene that could be read in two ways is never drawn.
    """
    _check(side, 4 * _BLOCK, objects, colours)
    rng, cells = np.random.default_rng(seed), side // _BLOCK
    board, hues = np.zeros((cells, cells), np.int32), []
    by_hue: list[_Piece] = [frozenset()] * colours
    for _ in _tries(side, objects):
        hue, kind, y, x = rng.integers([colours, len(_PIECES), cells, cells]).tolist()
        piece = _moved(_PIECES[kind], y, x)
        if not all(0 <= v < cells and 0 <= u < cells and not board[v, u] for v, u in piece):
            continue
        around = {(v + d, u + r) for v, u in piece for d, r in ((0, 1), (1, 0), (0, -1), (-1, 0))}
        touches = not hues or any(around & blocks for blocks in by_hue)
        if touches and _tilings(by_hue[hue] | piece) == 1:
            hues.append(hue)
            by_hue[hue] |= piece
            board[*zip(*piece, strict=True)] = len(hues)
        if len(hues) == objects:
            break
    labels = np.pad(np.kron(board, np.ones((_BLOCK, _BLOCK), np.int32)), (0, side % _BLOCK))
    return _painted(labels, np.array(hues))


def _sprite(rng: np.random.Generator, side: int) -> Bool[np.ndarray, "side side"]:
    """An ellipse, a rectangle or a triangle, at any angle."""
    y, x = np.indices((side, side)) - rng.uniform(0.2, 0.8, (2, 1, 1)) * side
    turned = (y + 1j * x) * np.exp(2j * np.pi * rng.random()) / side
    along, across = turned.real / rng.uniform(0.16, 0.3), turned.imag / rng.uniform(0.08, 0.16)
    ellipse = np.hypot(along, across) < 1
    rectangle = np.maximum(np.abs(along), np.abs(across)) < 0.9
    triangle = (along > -1) & (np.abs(across) < 0.7 * (1 - along))
    return (ellipse, rectangle, triangle)[rng.integers(3)]


def sprites(seed: int, side: int = 32, objects: int = 4, *, colours: int = 3) -> _Scene:
    """An RGB image of ellipses, rectangles and triangles on black, and its labels with 0 as the
    background.

    Each sprite covers part of an earlier one, and may cut it in two, but half of each stays in
    view. No line parts two of one colour. As the image cannot show which of these is in front,
    they overlap by a tenth at the most.
    """
    _check(side, 16, objects, colours)
    rng, labels = np.random.default_rng(seed), np.zeros((side, side), np.int32)
    hues, areas = rng.integers(colours, size=objects), np.zeros(0)
    for _ in _tries(side, objects):
        sprite, placed = _sprite(rng, side), len(areas)
        seen, hidden = (
            np.bincount(labels[at], minlength=placed + 1)[1:] for at in (~sprite, sprite)
        )
        unclear = hidden * (hues[:placed] == hues[placed]) / np.minimum(areas, sprite.sum())
        fits = (seen >= _LEAST_SEEN * areas) & (unclear <= _MOST_UNCLEAR)
        if not placed or (hidden.any() and fits.all()):
            areas = np.append(areas, sprite.sum())
            labels[sprite] = len(areas)
        if len(areas) == objects:
            break
    return _painted(labels, hues)
