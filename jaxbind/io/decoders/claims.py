"""Refuse what a header claims and the file cannot hold, before any memory is taken for it."""

from jaxbind.errors import InputError

# The most bytes that one stored byte can unpack to.
RAW, JPEG, DEFLATE, LZW, ANY = 1, 1536, 1032, 4096, 2**16
_HARMLESS = 2**26  # bytes; a smaller claim is left to the decoder, which knows best
_LEAST_PLANE_BYTES = 16  # even an empty plane needs an entry in its file's index


def check_held(claimed: float, held: int, expansion: int) -> None:
    """`held` bytes, packed by a method with this `expansion`, must give `claimed` bytes."""
    if claimed > max(held * expansion, _HARMLESS):
        raise InputError(
            f"claims {claimed / 2**20:,.0f} MiB of pixels, which its {held:,} bytes cannot hold; "
            "it is damaged or incomplete"
        )


def check_count(count: int, things: str, held: int) -> None:
    """For the planes or scenes of which a reader would make a list."""
    if count * _LEAST_PLANE_BYTES > max(held, 2**20):
        raise InputError(
            f"claims {count:,} {things}, which its {held:,} bytes cannot hold; "
            "it is damaged or incomplete"
        )
