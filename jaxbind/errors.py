"""What jaxbind raises and warns about its input."""

__all__ = ["InputError", "InputWarning"]


class InputError(ValueError):
    """A file or an array cannot be used. The message names it, the cause, and what to do."""


class InputWarning(UserWarning):
    """Input was read in a way that its owner should know about."""
