"""The merge on the host, for tasks that bring their own links between groups."""

from jaxbind.dynamics.contraction import owners

__all__ = ["owners"]
