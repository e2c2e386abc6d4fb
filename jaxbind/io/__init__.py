"""Reading and writing images, masks, regions and tables. `docs/files.md` lists the formats."""

from jaxbind.io.geojson import write_geojson
from jaxbind.io.images import Image, read_image
from jaxbind.io.labelled import read_labelled
from jaxbind.io.masks import read_mask
from jaxbind.io.pictures import read_picture
from jaxbind.io.regions import write_regions
from jaxbind.io.results import write_labels
from jaxbind.io.tables import write_table

__all__ = [
    "Image",
    "read_image",
    "read_labelled",
    "read_mask",
    "read_picture",
    "write_geojson",
    "write_labels",
    "write_regions",
    "write_table",
]
