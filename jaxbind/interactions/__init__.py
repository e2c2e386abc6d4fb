"""Lateral interactions, and bases from which they are learned."""

from jaxbind.interactions.angular import Angular, cocircular
from jaxbind.interactions.bases import (
    Basis,
    FigureGround,
    FullMatrix,
    Links,
    Matrices,
    Pairs,
    Superposition,
)
from jaxbind.interactions.operators import (
    Constant,
    Dense,
    Interaction,
    SelfCoupling,
    Sum,
    WithGround,
)
from jaxbind.interactions.rings import Rings
from jaxbind.interactions.stencil import Stencil

__all__ = [
    "Angular",
    "Basis",
    "Constant",
    "Dense",
    "FigureGround",
    "FullMatrix",
    "Interaction",
    "Links",
    "Matrices",
    "Pairs",
    "Rings",
    "SelfCoupling",
    "Stencil",
    "Sum",
    "Superposition",
    "WithGround",
    "cocircular",
]
