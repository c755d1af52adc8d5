"""Small image files, made without the package's own writers."""

import struct

import numpy as np
import tifffile
import zarr


def noise(shape, dtype="uint16", seed=0):
    return np.random.default_rng(seed).integers(1, 120, shape).astype(dtype)


def write_ome(path, data, image, outside="", after=""):
    """A TIFF with one page for each plane, and the given XML in its one Image element."""
    xml = (
        '<?xml version="1.0" encoding="UTF-8"?>'
        '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">'
        f'{outside}<Image ID="Image:0">{image}</Image>{after}</OME>'
    )
    tifffile.imwrite(
        path, data, description=xml.encode(), metadata=None, ome=False, photometric="minisblack"
    )
    return path


def pixels_xml(shape, inside="<TiffData/>", attributes=""):
    sizes = " ".join(f'Size{axis}="{n}"' for axis, n in zip("TCZYX", shape, strict=True))
    return (
        f'<Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint16" {sizes} {attributes}>'
        f"{inside}</Pixels>"
    )


def set_tags(path, **values):
    """Overwrite tags of the first page of a little-endian classic TIFF with 32-bit numbers."""
    with tifffile.TiffFile(path) as tiff:
        places = {tiff.pages.first.tags[name].offset: value for name, value in values.items()}
    with open(path, "r+b") as handle:
        for place, value in places.items():
            handle.seek(place + 2)
            handle.write(struct.pack("<HII", 4, 1, value))


def write_ngff(path, data, version, axes, scale, **more):
    """An OME-Zarr image with two levels."""
    group = zarr.create_group(path, zarr_format=3 if version == "0.5" else 2)
    datasets = []
    for name, step in (("s0", 1), ("s1", 2)):
        group.create_array(
            name, data=data[..., ::step, ::step], chunks=(*[1] * (data.ndim - 2), 8, 8)
        )
        steps = [*scale[:-2], scale[-2] * step, scale[-1] * step]
        datasets.append(
            {"path": name, "coordinateTransformations": [{"type": "scale", "scale": steps}]}
        )
    image = {"multiscales": [{"version": version, "axes": axes, "datasets": datasets}], **more}
    group.attrs.update({"ome": {"version": version, **image}} if version == "0.5" else image)
    return path


def original_metadata(values):
    """A vendor's keys, as Bio-Formats notes them in OME-XML."""
    notes = "".join(
        f"<XMLAnnotation><Value><OriginalMetadata><Key>{key}</Key><Value>{value}</Value>"
        "</OriginalMetadata></Value></XMLAnnotation>"
        for key, value in values.items()
    )
    return f"<StructuredAnnotations>{notes}</StructuredAnnotations>"


def said(image, kind):
    """The text of an image's notices of one kind."""
    return " ".join(notice for notice in image.metadata.notices if notice.kind == kind)
