"""From prepared images to cells, as pure functions for `jit`, `vmap` and `grad`.

`prepare` and `restore` work on the host, and all between them on the device. A model has settings
that are no arrays: close over it, or pass it through `eqx.filter_jit`.
"""

from jaxbind.tasks.cells.pure.batches import Batch, prepare, restore
from jaxbind.tasks.cells.pure.fitting import fit
from jaxbind.tasks.cells.pure.grouping import label, soft_groups

__all__ = ["Batch", "fit", "label", "prepare", "restore", "soft_groups"]
