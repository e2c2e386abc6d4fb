"""From the colour spaces that a TIFF may use to red, green and blue."""

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from jaxbind.errors import InputError
from jaxbind.io.decoders.contents import JPEG_NOISE, Decoded

_JPEG = COMPRESSION.JPEG, COMPRESSION.OJPEG, COMPRESSION.ALT_JPEG, COMPRESSION.JPEG_LOSSY
_AS_STORED = PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE
_AS_STORED += PHOTOMETRIC.MASK, PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW
_LUMA = 299, 1000, 587, 1000, 114, 1000  # the shares of red, green and blue, as fractions


def _fractions(page: tifffile.TiffPage, tag: str, default: tuple[int, ...]) -> np.ndarray:
    values = np.ravel(page.tags.valueof(tag, default))
    return values[::2] / values[1::2]


def _from_inks(inks: np.ndarray, top: int, _: tifffile.TiffPage) -> np.ndarray:
    left = 1 - inks.astype(np.float32) / top
    return left[..., :3] * left[..., 3:]


def _from_ycbcr(stored: np.ndarray, top: int, page: tifffile.TiffPage) -> np.ndarray:
    middle = (top + 1) // 2
    usual = 0, 1, top, 1, middle, 1, top, 1, middle, 1, top, 1
    black, white = _fractions(page, "ReferenceBlackWhite", usual).reshape(3, 2).T
    ranges = np.array([top, middle - 1, middle - 1]) / top
    luma, to_blue, to_red = np.moveaxis((stored - black) * ranges / (white - black), -1, 0)
    red_share, green_share, blue_share = _fractions(page, "YCbCrCoefficients", _LUMA)
    red, blue = luma + to_red * (2 - 2 * red_share), luma + to_blue * (2 - 2 * blue_share)
    green = (luma - red_share * red - blue_share * blue) / green_share
    return np.stack([red, green, blue], -1)


def _from_lab(stored: np.ndarray, top: int, page: tifffile.TiffPage) -> np.ndarray:
    """TIFF's Lab has signed colour axes, and ICC's has them offset. White is D50."""
    middle, colour = (top + 1) // 2, stored[..., 1:].astype(np.float32)
    if page.photometric == PHOTOMETRIC.CIELAB:
        colour = (colour + middle) % (top + 1)
    a, b = np.moveaxis((colour - middle) * 128 / middle, -1, 0)
    y = (stored[..., 0] / np.float32(top) * 100 + 16) / 116
    roots = np.stack([y + a / 500, y, y - b / 200], -1)
    shares = np.where(roots > 6 / 29, roots**3, 3 * (6 / 29) ** 2 * (roots - 4 / 29))
    linear = np.clip(shares @ _XYZ_TO_RGB.T, 0, 1)
    return np.where(linear > 0.0031308, 1.055 * linear ** (1 / 2.4) - 0.055, 12.92 * linear)


# sRGB's primaries adapted to D50, as in its ICC profile; for X, Y and Z as shares of white's.
_PRIMARIES = np.array(
    [[0.4361, 0.3851, 0.1431], [0.2225, 0.7169, 0.0606], [0.0139, 0.0971, 0.7141]]
)
_XYZ_TO_RGB = np.linalg.inv(_PRIMARIES / _PRIMARIES.sum(1, keepdims=True))
# The conversion, the samples that it takes, and the grey levels of 255 that rounding costs.
_SPACES = {
    PHOTOMETRIC.SEPARATED: (_from_inks, 4, 0),
    PHOTOMETRIC.YCBCR: (_from_ycbcr, 3, 2),
    PHOTOMETRIC.CIELAB: (_from_lab, 3, JPEG_NOISE),
    PHOTOMETRIC.ICCLAB: (_from_lab, 3, JPEG_NOISE),
}


def as_rgb(decoded: Decoded, page: tifffile.TiffPage) -> Decoded:
    """Samples that are light, of the same type. Any beyond the colour's own stay as they are."""
    space = PHOTOMETRIC(page.photometric)
    if page.compression in _JPEG and decoded.pixels.dtype == np.uint8:
        decoded = decoded._replace(noise=JPEG_NOISE)
        if space == PHOTOMETRIC.YCBCR and page.planarconfig == 1 and not page.extrasamples:
            return decoded  # JPEG's decoder has converted it
    lightness_alone = "S" not in decoded.axes and space != PHOTOMETRIC.SEPARATED
    if space in _AS_STORED or lightness_alone:
        return decoded
    convert, count, noise = _SPACES.get(space, (None, 0, 0))
    if not convert or page.samplesperpixel < count or decoded.pixels.dtype.kind not in "iu":
        raise InputError(f"its {space.name} colours are not read; save it as RGB or grey")
    axis, unsigned = decoded.axes.index("S"), np.dtype(f"u{decoded.pixels.itemsize}")
    stored, top = np.moveaxis(decoded.pixels.astype(unsigned), axis, -1), 2**page.bitspersample - 1
    rgb = np.round(top * np.clip(convert(stored[..., :count], top, page), 0, 1)).astype(unsigned)
    pixels = np.concatenate([rgb, stored[..., count:]], -1)
    return decoded._replace(
        pixels=np.moveaxis(pixels, -1, axis),
        alpha=pixels.shape[-1] == 4,
        noise=max(decoded.noise, noise * top // 255),
    )
