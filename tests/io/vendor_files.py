"""Small files in the vendors' formats, for what the acquired ones do not show."""

import struct
import zlib
from xml.sax.saxutils import quoteattr

import numpy as np
import pytest
import tifffile


def write_czi(path, planes, **options):
    """`planes` holds (array, plane, scene, location) for each tile."""
    czi = pytest.importorskip("pylibCZIrw.czi")

    with czi.create_czi(str(path), **options) as file:
        # The library's writer would leave out all axes but T, Z and C.
        file._create_plane = lambda plane, scene: {"C": 0, **plane, "S": scene}
        for data, plane, scene, location in planes:
            file.write(np.ascontiguousarray(data), location, plane, scene=scene)
        file.write_metadata(scale_x=1e-7, scale_y=1e-7, scale_z=3e-7)
    return path


def tag(name, inside="", /, **values):
    attributes = " ".join(f"{key}={quoteattr(str(value))}" for key, value in values.items())
    return f"<{name} {attributes}>{inside}</{name}>"


def lif_image(name, data, axes, attachments="", tags=None):
    """The XML of a 16-bit image, and its bytes. `axes` has Leica's numbers, and 0 for channels."""
    steps = dict(zip(axes, data.strides, strict=True))
    count = data.shape[axes.index(0)] if 0 in axes else 1
    channels = "".join(
        tag(
            "ChannelDescription",
            DataType=0,
            Resolution=12,
            ChannelTag=tags[i] if tags else 0,
            BytesInc=i * steps.get(0, 0),
        )
        for i in range(count)
    )
    dimensions = "".join(
        tag(
            "DimensionDescription",
            DimID=axis,
            NumberOfElements=n,
            Length=(n - 1) * 2e-7,
            Unit="m",
            BytesInc=steps[axis],
        )
        for axis, n in zip(axes, data.shape, strict=True)
        if axis
    )
    described = tag("ImageDescription", tag("Channels", channels) + tag("Dimensions", dimensions))
    return name, tag("Data", tag("Image", described + attachments)), data.tobytes()


def write_lif(path, *images):
    elements = "".join(
        tag("Element", xml + tag("Memory", Size=len(data), MemoryBlockID=f"M{i}"), Name=name)
        for i, (name, xml, data) in enumerate(images)
    )
    project = tag("Element", tag("Children", elements), Name="project")
    text = tag("LMSDataContainerHeader", project, Version=2).encode("utf-16-le")
    content = struct.pack("<IIBI", 0x70, len(text) + 5, 0x2A, len(text) // 2) + text
    for i, (*_, data) in enumerate(images):
        content += struct.pack("<IIBQBI", 0x70, 18, 0x2A, len(data), 0x2A, 2)
        content += f"M{i}".encode("utf-16-le") + data
    path.write_bytes(content)
    return path


def write_imaris(path, data, info, **options):
    """TCZYX in two levels, padded as Imaris pads them."""
    import h5py

    def describe(group, values):
        for key, value in values.items():
            group.attrs[key] = np.frombuffer(str(value).encode(), "S1")

    with h5py.File(path, "w") as file:
        for level, time, channel in np.ndindex(2, *data.shape[:2]):
            stack = data[time, channel, :, :: level + 1, :: level + 1]
            name = f"DataSet/ResolutionLevel {level}/TimePoint {time}/Channel {channel}"
            padded = np.pad(stack, [(0, -n % 8) for n in stack.shape])
            group = file.create_dataset(f"{name}/Data", data=padded, chunks=(4, 8, 8), **options)
            sizes = zip("ZYX", stack.shape, strict=True)
            describe(group.parent, {f"ImageSize{axis}": n for axis, n in sizes})
        for name, values in info.items():
            describe(file.create_group(f"DataSetInfo/{name}"), values)
    return path


def write_deltavision(path, data, order, planes, byte_order):
    """`data` is in the file's `order`; `planes` has the 14 numbers noted with each plane."""
    sizes = dict(zip(order, data.shape, strict=False))
    header = bytearray(1024)
    struct.pack_into(f"{byte_order}4i", header, 0, data.shape[-1], data.shape[-2], len(planes), 6)
    struct.pack_into(f"{byte_order}3f", header, 40, 0.08, 0.08, 0.2)
    struct.pack_into(f"{byte_order}ih", header, 92, 160 * len(planes), -16224)
    struct.pack_into(f"{byte_order}2h", header, 128, 8, 32)
    struct.pack_into(f"{byte_order}h", header, 162, 10612)
    struct.pack_into(f"{byte_order}2h", header, 180, sizes["T"], ["CTZ", "TZC", "TCZ"].index(order))
    struct.pack_into(f"{byte_order}3h", header, 196, sizes["C"], 528, -50)
    extended = b"".join(struct.pack(f"{byte_order}32x14f72x", *plane) for plane in planes)
    bottom_first = data[..., ::-1, :].astype(f"{byte_order}u2")
    path.write_bytes(header + extended + bottom_first.tobytes())
    return path


def _variant(name, value):
    """One entry of Nikon's binary tree of settings."""
    key = f"{name}\0".encode("utf-16-le")

    def entry(kind, content):
        return bytes([kind, len(key) // 2]) + key + content

    if isinstance(value, dict):
        inside = b"".join(_variant(*item) for item in value.items())
        sizes = struct.pack("<IQ", len(value), 14 + len(key) + len(inside))
        return entry(11, sizes + inside + bytes(8 * len(value)))
    if isinstance(value, str):
        return entry(8, f"{value}\0".encode("utf-16-le"))
    kind, code = {bool: (1, "<?"), int: (2, "<i"), float: (6, "<d")}[type(value)]
    return entry(kind, struct.pack(code, value))


ND2_LOOPS = {
    "T": lambda n: (1, {"uiCount": n, "dStart": 0.0, "dPeriod": 1500.0, "dDuration": 0.0}),
    "P": lambda n: (2, {"uiCount": n, "Points": {f"p{i}": {"dPosX": 0.0} for i in range(n)}}),
    "Z": lambda n: (4, {"uiCount": n, "dZStep": 0.3, "iType": 6}),
}


def write_nd2(path, frames, loops, planes=({},), compressed=False, **picture):
    """16-bit frames of (y, x, component), within `loops` such as {"T": 3, "Z": 2}."""
    count, height, width, components = frames.shape
    experiment = {}
    for axis, length in reversed(loops.items()):
        kind, values = ND2_LOOPS[axis](length)
        inner = {"ppNextLevelEx": {"i0": experiment}} if experiment else {}
        experiment = {"eType": kind, "uLoopPars": values, **inner}
    attributes = {"uiWidth": width, "uiWidthBytes": 2 * width * components, "uiHeight": height}
    attributes |= {"uiComp": components, "uiBpcInMemory": 16, "uiBpcSignificant": 16}
    attributes |= {"uiSequenceCount": count, "eCompression": 0 if compressed else 2}
    shared = {"uiCompCount": components // len(planes), "uiColor": 255}
    shared["pFluorescentProbe"] = {"m_sName": ""}
    described = {f"a{i}": shared | plane for i, plane in enumerate(planes)}
    picture = {"bCalibrated": True, "dCalibration": 0.1, **picture}
    picture["sPicturePlanes"] = {"uiCount": len(planes), "sPlaneNew": described}
    chunks = {
        "ImageAttributesLV!": _variant("SLxImageAttributes", attributes),
        "ImageMetadataSeqLV|0!": _variant("SLxPictureMetadata", picture),
        **({"ImageMetadataLV!": _variant("SLxExperiment", experiment)} if loops else {}),
    }
    for i, frame in enumerate(frames):
        pixels = frame.tobytes()
        chunks[f"ImageDataSeq|{i}!"] = bytes(8) + (zlib.compress(pixels) if compressed else pixels)

    def chunk(name, data, room=4072):
        return struct.pack(f"<IIQ{room}s", 0x0ABECEDA, room, len(data), name.encode()) + data

    content, index = chunk("ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"), 32), b""
    for name, data in chunks.items():
        index += name.encode() + struct.pack("<QQ", len(content), len(data))
        content += chunk(name, data)
    index += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", len(content))
    path.write_bytes(content + chunk("ND2 FILEMAP SIGNATURE NAME 0001!", index, 32))
    return path


def write_ics(path, data, *lines, pixels=None):
    """Version 2, of 16-bit ZYX or YX. Words are separated by spaces in `lines`."""
    head = [" ", "ics_version 2.0", f"layout order bits {' '.join('xyz'[: data.ndim])}"]
    head.append(f"layout sizes 16 {' '.join(map(str, data.shape[::-1]))}")
    text = "\n".join([*head, *lines, "end\n"]).replace(" ", "\t")
    path.write_bytes(text.encode() + (data.astype("<u2").tobytes() if pixels is None else pixels))
    return path


def write_stk(path, data, step_nm=0, start_ms=0, **properties):
    """ZYX behind one directory. Pixels are 0.065 µm, and planes are 0.5 s apart."""

    def text(words):
        return bytes([len(words)]) + words.encode()

    def value(one):
        if isinstance(one, str):
            return struct.pack("<IB", 2, 0) + text(one)
        return struct.pack("<IBII", 2, 1, round(1000 * one), 1000)

    count, height, width = data.shape
    parts = [data.astype("<u2").tobytes(), struct.pack("<II", 65, 1000), b"\3\0\0\0um\0"]
    parts += [bytes(4) + text(name) + value(one) for name, one in properties.items()]
    *at, end = (8 + np.cumsum([len(part) for part in parts])).tolist()
    settings = [(3, 1), (4, at[0]), (5, at[0]), (6, at[1]), *((49, place) for place in at[2:])]
    parts += [struct.pack("<II", *pair) for pair in settings]
    for i in range(count):
        parts.append(struct.pack("<ii4I", step_nm, 1000, 2459810, start_ms + 500 * i, 2459810, 0))
    tags = {256: width, 257: height, 258: 16, 259: 1, 262: 1, 273: 8, 278: height}
    entries = [(code, 4, 1, one) for code, one in (tags | {279: 2 * height * width}).items()]
    entries += [(33628, 4, len(settings), end), (33629, 5, count, end + 8 * len(settings))]
    body = b"".join(parts)
    directory = struct.pack("<H", len(entries))
    directory += b"".join(struct.pack("<HHII", *entry) for entry in entries) + bytes(4)
    path.write_bytes(b"II*\0" + struct.pack("<I", 8 + len(body)) + body + directory)
    return path


def write_metaseries(path, data, *planes):
    """`planes` has the properties of each plane."""
    with tifffile.TiffWriter(path) as file:
        for plane, values in zip(data, planes, strict=True):
            props = "".join(
                tag("prop", id=key, type="string" if isinstance(one, str) else "float", value=one)
                for key, one in values.items()
            )
            text = f"<MetaData><PlaneInfo>{props}</PlaneInfo></MetaData>"
            file.write(plane, description=text, software="MetaSeries", metadata=None)
    return path


def write_plain_deltavision(path, data):
    """ZYX, with nothing noted for its planes."""
    write_deltavision(path, data[None, None], "TCZ", [], "<")
    return patched(path, 8, "<i", len(data))


def patched(path, place, form, *values):
    content = bytearray(path.read_bytes())
    struct.pack_into(form, content, place, *values)
    path.write_bytes(content)
    return path
