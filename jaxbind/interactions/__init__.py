"""Lateral interactions, and bases from which they are learned."""

from jaxbind.interactions.angular import Angular, cocircular
from jaxbind.interactions.bases import (
    Basis,
    FigureGround,
    FullMatrix,
    Joined,
    Links,
    Matrices,
    Pairs,
    Superposition,
)
from jaxbind.interactions.grid import Grid
from jaxbind.interactions.operators import (
    Constant,
    Dense,
    Graph,
    Interaction,
    SelfCoupling,
    Sum,
    WithGround,
)
from jaxbind.interactions.rings import Rings
from jaxbind.interactions.sparse import Sparse
from jaxbind.interactions.stencil import Stencil

__all__ = [
    "Angular",
    "Basis",
    "Constant",
    "Dense",
    "FigureGround",
    "FullMatrix",
    "Graph",
    "Grid",
    "Interaction",
    "Joined",
    "Links",
    "Matrices",
    "Pairs",
    "Rings",
    "SelfCoupling",
    "Sparse",
    "Stencil",
    "Sum",
    "Superposition",
    "WithGround",
    "cocircular",
]
