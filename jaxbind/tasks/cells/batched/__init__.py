"""From prepared images to cells, as pure functions for `jit`, `vmap` and `grad`.

`prepare` and `restore` work on the host, and all between them on the device; `partition` is the
host's step from an `AffinityGraph` to objects.
 A model has settings
that are no arrays: close over it, or pass it through `eqx.filter_jit`.
"""

from jaxbind.tasks.cells.affinity.graph import AffinityGraph
from jaxbind.tasks.cells.batched.batches import Batch, prepare, restore
from jaxbind.tasks.cells.batched.fitting import fit
from jaxbind.tasks.cells.batched.labelling import label, soft_groups
from jaxbind.tasks.cells.instances.packed import partition

__all__ = [
    "AffinityGraph",
    "Batch",
    "fit",
    "label",
    "partition",
    "prepare",
    "restore",
    "soft_groups",
]
