"""The vendors' formats, on files made here after their descriptions."""

import gzip
import struct
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from napari_hessian_deconv.io.image import ImageData
from napari_hessian_deconv.io.read import ReadError, read_all, read_each, read_image
from napari_hessian_deconv.io.readers import ome_xml
from napari_hessian_deconv.io.readers.layouts import folded
from napari_hessian_deconv.io.readers.source import ArrayPixels
from napari_hessian_deconv.io.readers.vendors import nd2
from napari_hessian_deconv.io.readers.vendors.czi_xml import czi_metadata
from napari_hessian_deconv.pipeline.channels import channel_optics
from tests.io.files import noise
from tests.io.vendor_files import (
    lif_image,
    tag,
    write_czi,
    write_deltavision,
    write_imaris,
    write_lif,
    write_nd2,
)


def kinds(image):
    return {notice.kind for notice in image.metadata.notices}


@given(st.permutations(["P", "phases", "views", "T", "Z"]), st.integers(0, 11), st.integers(1, 12))
def test_folding_keeps_every_plane(axes, start, count):
    data = noise([*({"P": 2, "phases": 3}.get(axis, 2) for axis in axes), 3, 4])
    pixels, letters, (notice,) = folded(ArrayPixels(data), [*axes, "Y", "X"])
    joined = [i for i, axis in enumerate(axes) if axis not in "TZ"]
    expected = np.moveaxis(data, joined, range(3)).reshape(12, 2, 2, 3, 4)
    expected = np.moveaxis(expected, 0, letters.index("P"))
    part = slice(start, min(start + count, 12))
    region = tuple(part if a == "P" else slice(1, 2) for a in letters)
    assert pixels.shape == expected.shape and "3 phases" in notice
    np.testing.assert_array_equal(pixels.read(region), expected[region])


@pytest.mark.parametrize("compression", ["uncompressed:", "zstd1:ExplicitLevel=1"])
def test_czi_scenes_tiles_and_further_axes(tmp_path, compression):
    data = noise((2, 2, 3, 2, 8, 20))
    planes = [
        (data[s, v, h, z, :, x : x + 10], {"V": v, "H": h, "Z": z + 5}, s, (x - 7, 3))
        for s, v, h, z in np.ndindex(data.shape[:4])
        for x in (0, 10)
    ]
    images = read_all(write_czi(tmp_path / "a.czi", planes, compression_options=compression))
    for image, expected in zip(images, data, strict=True):
        assert image.metadata.axes == "PZYX"
        np.testing.assert_array_equal(image.data, expected.reshape(6, 2, 8, 20))
        assert kinds(image) == {"axes-folded", "raw-technique"}


def test_czi_channels_with_other_planes_are_a_series_of_their_own(tmp_path):
    elements, summed = noise((32, 8, 9)), noise((8, 9), "uint8")
    planes = [(one, {"C": 0, "H": h}, 0, (0, 0)) for h, one in enumerate(elements)]
    first, second = read_all(
        write_czi(tmp_path / "a.czi", [*planes, (summed, {"C": 1, "H": 0}, 0, (0, 0))])
    )
    np.testing.assert_array_equal(first.data, elements, strict=True)
    np.testing.assert_array_equal(second.data, summed, strict=True)


def test_czi_channels_of_two_depths_keep_their_values(tmp_path):
    data = [noise((8, 9), "uint8"), 300 * noise((8, 9))]
    planes = [(one, {"C": c}, 0, (0, 0)) for c, one in enumerate(data)]
    np.testing.assert_array_equal(read_image(write_czi(tmp_path / "a.czi", planes)).data, data)


def test_a_czi_cut_out_of_a_larger_one_keeps_its_indices(tmp_path):
    data = noise((2, 8, 9))
    planes = [(one, {"C": 2, "T": 5, "Z": 3 + z}, 4, (0, 0)) for z, one in enumerate(data)]
    np.testing.assert_array_equal(
        read_image(write_czi(tmp_path / "a.czi", planes)).data, data, strict=True
    )


def test_czi_gaps_are_told(tmp_path):
    data = noise((3, 2, 2, 8, 9))
    places = list(np.ndindex(3, 2, 2))
    for count in (9, 10, 11):
        planes = [(data[p], dict(zip("TCZ", p, strict=True)), 0, (0, 0)) for p in places[:count]]
        (stopped,) = read_all(write_czi(tmp_path / f"{count}.czi", planes))
        np.testing.assert_array_equal(stopped.data, data[:2])
        assert "part-read" in kinds(stopped)
    tiles = [(data[0, 0, 0], {}, 0, corner) for corner in ((0, 0), (5, 5))]
    assert "tiles-missing" in kinds(read_image(write_czi(tmp_path / "b.czi", tiles)))


def test_czi_tiles_that_hide_one_another_are_told(tmp_path):
    for step, told in ((9, set()), (6, {"tiles-overlap"})):
        tiles = [(noise((8, 9)), {}, 0, (x, 0)) for x in (0, step)]
        assert kinds(read_image(write_czi(tmp_path / f"{step}.czi", tiles))) == told


@pytest.mark.parametrize(("depths", "step"), [((0, 2, 4), 0.6), ((0, 1, 4), None)])
def test_a_czi_that_skips_planes_has_a_longer_step_or_none(tmp_path, depths, step):
    planes = [(noise((8, 9)), {"Z": z}, 0, (0, 0)) for z in depths]
    image = read_image(write_czi(tmp_path / "a.czi", planes))
    assert image.metadata.voxel_size_um.get("Z") == step
    assert ("part-read" in kinds(image)) == (step is None)


def test_each_acquisition_block_of_a_czi_is_a_series(tmp_path):
    places = [{"B": 0, "Z": 0}, {"B": 1, "Z": 0}, {"B": 1, "Z": 1}]
    path = write_czi(tmp_path / "a.czi", [(noise((8, 9)), at, 0, (0, 0)) for at in places])
    assert [image.data.shape for image in read_all(path)] == [(8, 9), (2, 8, 9)]


def test_line_scans_are_told(tmp_path):
    lines = [(noise((1, 9)), {"T": t}, 0, (0, 0)) for t in range(3)]
    assert "line-scan" in kinds(read_image(write_czi(tmp_path / "a.czi", lines)))
    path = write_nd2(tmp_path / "a.nd2", noise((1, 8, 9, 1)), {}, ePictureYAxis=2)
    assert "line-scan" in kinds(read_image(path))


def test_czi_planes_stored_smaller_are_never_zeros(tmp_path):
    data = noise((8, 20))
    path = write_czi(tmp_path / "a.czi", [(data, {}, 0, (0, 0))])
    content = path.read_bytes()

    def stretched(content, axis, length):
        before, after = (struct.pack("<4sii", axis, 0, n) for n in (length, 2 * length))
        assert before in content
        return content.replace(before, after)

    higher = stretched(content, b"Y", 8)
    for changed in (higher, stretched(higher, b"X", 20)):
        path.write_bytes(changed)
        with pytest.raises(ReadError, match="stored as 20 × 8"):
            read_image(path)


def test_czi_time_stamps(tmp_path):
    planes = [(noise((8, 9)), {"T": t}, 0, (0, 0)) for t in range(3)]
    path = write_czi(tmp_path / "a.czi", planes)
    stamps = struct.pack("<ii3d", 32, 3, 100.0, 102.5, 105.0)
    entry = struct.pack(
        "<i12x2s10xqi16x8s80s112x", len(stamps), b"A1", 0, 0, b"CZTIMS", b"TimeStamps"
    )
    with path.open("ab") as handle:
        handle.write(struct.pack("<16sqq", b"ZISRAWATTACH", 288, 288) + entry + stamps)
    assert read_image(path).metadata.time_step_s == 2.5


def test_one_unreadable_czi_field_loses_no_other():
    fields = {"EmissionWavelength": "n/a", "ExcitationWavelength": 488, "Color": "green"}
    fields |= {"AcquisitionMode": "SIM", "DetectionWavelength": tag("Ranges", "500-550")}
    channel = tag("Channel", "".join(tag(key, value) for key, value in fields.items()))
    depth = tag("Z", tag("ZAxisDirection", "FromSpecimenToObjective"))
    image = tag("Image", tag("Dimensions", tag("Channels", channel) + depth))
    lens = tag("Objective", tag("LensNA", "?"), Name="Plan-Apochromat 63x/1.40 Oil")
    xml = tag("Information", image + tag("Instrument", tag("Objectives", lens)))
    stated = czi_metadata(ome_xml.parse(tag("ImageDocument", tag("Metadata", xml))), 0, [0], 1)
    optics = stated.optics()
    assert (optics.numerical_aperture, optics.immersion_index) == (1.4, 1.515)
    assert (optics.excitation_nm, optics.emission_nm, optics.direction) == (488, 525, "towards")
    assert stated.channel(0).technique == "SIM"


def test_lif_series_that_share_a_name_and_one_that_is_no_image(tmp_path):
    stack, colour, bands = noise((3, 2, 8, 9)), noise((8, 9, 3)), noise((2, 4, 8, 9))
    path = write_lif(
        tmp_path / "a.lif",
        lif_image("cell", stack, [3, 0, 2, 1]),
        lif_image("cell", colour, [2, 1, 0], tags=[3, 2, 1]),
        lif_image("line", noise((5, 9)), [4, 1]),
        lif_image("scan", bands, [10, 5, 2, 1]),
    )
    found = read_each(path)
    assert [type(one) for one in found] == [ImageData, ImageData, ReadError, ImageData]
    assert [found[i].metadata.axes for i in (0, 1, 3)] == ["ZCYX", "YXS", "PYX"]
    for i, expected in ((0, stack), (1, colour[..., ::-1]), (3, bands.reshape(8, 8, 9))):
        np.testing.assert_array_equal(found[i].data, expected)
    assert "4 emission bands" in found[3].metadata.notices[0]


def test_a_lif_that_was_stopped_is_read_as_far_as_it_goes(tmp_path):
    data = noise((4, 3, 8, 9))
    name, xml, pixels = lif_image("a", data, [4, 3, 2, 1])
    image = read_image(write_lif(tmp_path / "a.lif", (name, xml, pixels[: data[:3].nbytes - 2])))
    np.testing.assert_array_equal(image.data, data[:2])
    assert "part-read" in kinds(image)


def hardware(inside, name="HardwareSetting"):
    return tag("Attachment", inside, Name=name)


def lif_channels(tmp_path, attachments, count):
    image = lif_image("a", noise((count, 8, 9)), [0, 2, 1], attachments)
    return read_image(write_lif(tmp_path / "a.lif", image)).metadata


def test_lif_sequential_scan_with_sted(tmp_path):
    def setting(detectors, lasers, band, **values):
        inside = "".join(tag("Detector", IsActive=1, **one) for one in detectors)
        inside = tag("DetectorList", inside)
        inside += tag(
            "MultiBand", Channel=detectors[0]["Channel"], LeftWorld=band, RightWorld=band + 50
        )
        inside += "".join(tag("LaserLineSetting", LaserLine=n, IntensityDev=p) for n, p in lasers)
        return tag("ATLConfocalSettingDefinition", inside, **values)

    first = setting(
        [{"Channel": 1}, {"Channel": 100, "ScanType": "TLD"}], [(405, 2), (442, 0)], 420
    )
    second = setting([{"Channel": 3}], [(633, 5), (775, 40)], 650, IsSTEDActive=1, PinholeAiry=0.7)
    main = setting([{"Channel": 3}], [], 650, NumericalAperture=1.4, Immersion="OIL", PinholeAiry=1)
    steps = tag("LDM_Block_Sequential", tag("LDM_Block_Sequential_List", first + second))
    metadata = lif_channels(tmp_path, hardware(main + steps), 3)
    found = [
        (c.emission_nm, c.excitation_nm, c.transmitted, c.technique) for c in metadata.channels
    ]
    assert found == [(445, 405, False, None), (None, None, True, None), (675, 633, False, "STED")]
    assert [metadata.optics(c).pinhole_au for c in (0, 2)] == [1, 0.7]
    assert (metadata.modality, metadata.immersion_index) == ("confocal", 1.515)
    assert [channel_optics(metadata, c, {}).model for c in (0, 2)] == ["confocal", "sted"]


def test_lif_from_a_camera_and_from_las_af(tmp_path):
    infos = tag("WideFieldChannelInfo", ContrastingMethodName="TL-BF", EmissionWavelength=0)
    infos += tag("WideFieldChannelInfo", ContrastingMethodName="FLUO", EmissionWavelength=527)
    camera = tag("WideFieldChannelConfigurator", infos)
    camera = tag("ATLCameraSettingDefinition", camera, NumericalAperture=0.8)
    metadata = lif_channels(tmp_path, hardware(camera), 2)
    assert [(c.transmitted, c.emission_nm) for c in metadata.channels] == [
        (True, None),
        (False, 527),
    ]
    assert (metadata.modality, metadata.numerical_aperture) == ("widefield", 0.8)

    parts = [("CTurret", "Turret", "NumericalAperture", 1.2)]
    parts += [
        ("CDetectionUnit", f"PMT {n}", "State", s) for n, s in ((1, "Inactive"), (2, "Active"))
    ]
    parts += [
        ("CSpectrophotometerUnit", "SP Mirror Channel 2", "Wavelength", n) for n in (500, 560)
    ]
    records = tag("ScannerSettingRecord", Identifier="dblPinholeAiry", Variant=1.5) + "".join(
        tag("FilterSettingRecord", ClassName=kind, ObjectName=name, Attribute=key, Variant=value)
        for kind, name, key, value in parts
    )
    optics = lif_channels(tmp_path, hardware(records, "HardwareSettingList"), 1).optics()
    found = optics.model, optics.numerical_aperture, optics.emission_nm, optics.pinhole_au
    assert found == ("confocal", 1.2, 530, 1.5)


@pytest.mark.parametrize(("order", "bytes_"), [("CTZ", "<"), ("TZC", "<"), ("TCZ", ">")])
def test_deltavision_orders_and_what_is_noted_with_each_plane(tmp_path, order, bytes_):
    data = noise([*({"C": 2, "T": 3, "Z": 4}[axis] for axis in order), 8, 9])
    places = [dict(zip(order, index, strict=True)) for index in np.ndindex(data.shape[:3])]
    planes = [
        (0, 30 * at["T"], 0, 0, -0.2 * at["Z"], *[0] * 5, (475, -50)[at["C"]], 0, 0, 0)
        for at in places
    ]
    image = read_image(write_deltavision(tmp_path / "a.dv", data, order, planes, bytes_))
    np.testing.assert_array_equal(image.data, data)
    metadata, optics = image.metadata, image.metadata.optics()
    assert (metadata.axes, metadata.time_step_s, optics.direction) == (f"{order}YX", 30, "towards")
    assert (optics.numerical_aperture, optics.emission_nm, optics.excitation_nm) == (1.42, 528, 475)
    assert metadata.voxel_size_um == {"Z": 0.2, "Y": 0.08, "X": 0.08}
    assert metadata.channel(1).transmitted


def omx_file(tmp_path, depths):
    data = noise((1, len(depths), 2, 8, 9))
    planes = [(0, 0, 0, 0, depth, *[0] * 9) for depth in depths for _ in range(2)]
    return data[0], read_image(write_deltavision(tmp_path / "a.dv", data, "TZC", planes, "<"))


def test_the_phases_and_angles_of_raw_omx_sim_are_not_taken_for_planes(tmp_path):
    depths = 4000 + np.tile(np.repeat(0.2 * np.arange(4), 5), 3)
    data, image = omx_file(tmp_path, depths + np.random.default_rng(0).normal(0, 0.005, 60))
    assert image.metadata.axes == "PZCYX" and {"raw-technique", "axes-folded"} <= kinds(image)
    for angle, phase in np.ndindex(3, 5):
        stack = data[20 * angle + phase : 20 * angle + 20 : 5]
        np.testing.assert_array_equal(image.data[5 * angle + phase], stack)


@pytest.mark.parametrize("step", [0.0, 0.2, -0.2, 0.001])
@pytest.mark.parametrize("count", [15, 30, 31])
def test_a_plain_deltavision_stack_is_not_taken_for_sim(tmp_path, count, step):
    data, image = omx_file(tmp_path, step * np.arange(count))
    np.testing.assert_array_equal(image.data, data)
    assert image.metadata.channel(0).technique is None


def test_imaris_pyramid_padding_and_lz4(tmp_path):
    import hdf5plugin

    data = noise((2, 2, 5, 10, 12))
    extents = {"ExtMin0": 1, "ExtMax0": 2.2, "ExtMin1": 0, "ExtMax1": 1, "ExtMin2": 0, "ExtMax2": 2}
    info = {
        "Image": extents | {"NumericalAperture": 1.3, "MicroscopeMode": "SpinningDiskConfocal"},
        "Channel 1": {"LSMEmissionWavelength": "500-550 nm", "RefractionIndexEmbedding": 1.45},
        "TimeInfo": {"TimePoint1": "2020-01-01 10:00:00.000", "TimePoint2": "not a time"},
    }
    image = read_image(write_imaris(tmp_path / "a.ims", data, info, **hdf5plugin.LZ4()))
    np.testing.assert_array_equal(image.data, data)
    np.testing.assert_array_equal(image.levels[1], data[..., ::2, ::2])
    assert image.metadata.voxel_size_um == {"Z": 0.4, "Y": 0.1, "X": 0.1}
    optics = image.metadata.optics(1)
    assert (optics.model, optics.numerical_aperture) == ("spinning-disk", 1.3)
    assert (optics.emission_nm, optics.sample_index) == (525, 1.45)
    assert kinds(image) == {"metadata-damaged"}


def test_the_padding_of_an_imaris_file_without_sizes_for_each_level_is_left_out(tmp_path):
    import h5py

    data = noise((1, 1, 5, 10, 12))
    info = {"Image": {"X": 12, "Y": 10, "Z": 5}, "Channel 0": {"MicroscopeMode": "Confocal"}}
    with h5py.File(path := write_imaris(tmp_path / "a.ims", data, info), "a") as file:
        for level in file["DataSet"].values():
            level["TimePoint 0/Channel 0"].attrs.clear()
    image = read_image(path)
    np.testing.assert_array_equal(image.data, data[0, 0])
    assert (len(image.levels), image.metadata.modality) == (1, "confocal")


HUYGENS = """layout order bits x y z p
layout sizes 32 9 8 3 2
representation format real
parameter scale 1 0.05 0.05 0.15 1
parameter units relative micrometers micrometers micrometers undefined
sensor type confocal nipkow
sensor s_params LambdaEm 520 610
sensor s_params PinholeRadius 0.25 0.25
sensor s_params PinholeSpacing 2.53
sensor s_params NumAperture 1.3
sensor s_params RefrInxMedium 1.44
sensor s_params RefrInxLensMedium 1.515
sensor s_params ImagingDirection downward downward
"""


@pytest.mark.parametrize("version", ["1.0", "2.0"])
@pytest.mark.parametrize(("order", "compression"), [("<", "gzip"), (">", "uncompressed")])
def test_ics(tmp_path, version, order, compression):
    data = noise((2, 3, 8, 9), "float32")
    text = f" \nics_version {version}\n{HUYGENS}representation compression {compression}\n"
    text += f"representation byte_order {'1 2 3 4' if order == '<' else '4 3 2 1'}\n"
    header, pixels = text.replace(" ", "\t").encode(), data.astype(f"{order}f4").tobytes()
    pixels = gzip.compress(pixels) if compression == "gzip" else pixels
    files = {"a.ics": header + b"end\t\n" + pixels}
    if version == "1.0":
        files = {"a.ics": header, "a.ids": pixels}
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    for name in files:
        image = read_image(tmp_path / name, lazy=True)
        np.testing.assert_array_equal(np.asarray(image.data), data, strict=True)
        assert {file.name for file in image.files} == set(files)
    assert (image.metadata.axes, image.metadata.voxel_size_um["Z"]) == ("CZYX", 0.15)
    first, second = map(image.metadata.optics, (0, 1))
    assert (first.model, first.sample_index, first.direction) == ("confocal", 1.44, "towards")
    assert first.pinhole_au == pytest.approx(0.5 / (1.22 * 0.52 / 1.3), 1e-3)
    assert (second.model, second.pinhole_spacing_um) == ("spinning-disk", 2.53)
    (tmp_path / name).write_bytes(content[:-40])
    with pytest.raises(ReadError):
        read_image(tmp_path / "a.ics", lazy=True)


def ics(path, lines, pixels):
    text = f" \nics_version 2.0\n{HUYGENS}{lines}end\n"
    path.write_bytes(text.replace(" ", "\t").encode() + pixels)
    return path


def test_what_huygens_marks_as_a_default_is_unknown(tmp_path):
    lines = "sensor s_states RefrInxMedium default\nsensor s_states LambdaEm verified default\n"
    image = read_image(ics(tmp_path / "a.ics", lines, noise((2, 3, 8, 9), "float32").tobytes()))
    first, second = map(image.metadata.optics, (0, 1))
    assert (first.sample_index, first.emission_nm, second.emission_nm) == (None, 520, None)
    assert (first.numerical_aperture, kinds(image)) == (1.3, {"optics-ignored"})


def test_a_changed_byte_in_a_compressed_ics_is_an_error(tmp_path):
    pixels = bytearray(gzip.compress(noise((2, 3, 8, 9), "float32").tobytes(), 0))
    pixels[100] ^= 1
    with pytest.raises(ReadError, match="CRC"):
        read_image(ics(tmp_path / "a.ics", "representation compression gzip\n", pixels))


def test_an_oif_stack_in_time(tmp_path):
    data, folder = noise((2, 2, 3, 8, 9)), tmp_path / "a.oif.files"
    folder.mkdir()
    for t, c, z in np.ndindex(2, 2, 3):
        tifffile.imwrite(folder / f"s_C{c + 1:03}Z{z + 1:03}T{t + 1:03}.tif", data[t, c, z])

    def settings(path, sections):
        lines = [
            line
            for name, values in sections.items()
            for line in (f"[{name}]", *(f"{key}={value}" for key, value in values.items()))
        ]
        path.write_bytes("\r\n".join(lines).encode("utf-16"))

    def axis(code, count, end, unit):
        values = {"AxisCode": f'"{code}"', "MaxSize": count, "PixUnit": f'"{unit}"'}
        return values | {"StartPosition": 0.0, "EndPosition": end}

    sections = {
        "ProfileSaveInfo": {"Name": '"COFAImages"', "Version": '"2"'},
        "Axis 3 Parameters Common": axis("Z", 3, -1000.0, "nm"),
        "Axis 4 Parameters Common": axis("T", 2, 2500.0, "ms"),
        "Channel 2 Parameters": {"ExcitationWavelength": 900, "BF Name": '"BA495-540HQ"'},
    }
    settings(tmp_path / "a.oif", sections)
    lens = {"ObjectiveLens Name": '"UPLSAPO  60X W  NA:1.20"'}
    settings(folder / "s_C001Z001T001.pty", {"Acquisition Parameters Common": lens})
    image = read_image(tmp_path / "a.oif")
    np.testing.assert_array_equal(image.data, data)
    metadata, optics = image.metadata, image.metadata.optics(1)
    assert (metadata.axes, metadata.voxel_size_um, metadata.time_step_s) == (
        "TCZYX",
        {"Z": 0.5},
        2.5,
    )
    assert (optics.model, optics.direction, optics.emission_nm) == ("two-photon", "towards", 517.5)
    assert (optics.numerical_aperture, optics.immersion_index) == (1.2, 1.333)


@pytest.mark.parametrize("compressed", [False, True])
def test_an_nd2_from_a_point_scanner_with_times_and_positions(tmp_path, compressed):
    frames, loops = noise((12, 8, 9, 2)), {"T": 2, "P": 3, "Z": 2}
    planes = {"uiModalityMask": 0x201, "dPinholeDiameter": 30.0}, {"uiModalityMask": 0x1000202}
    path = write_nd2(tmp_path / "a.nd2", frames, loops, planes, compressed)
    *_, image = positions = read_all(path)
    expected = np.moveaxis(frames, -1, 1).reshape(2, 3, 2, 2, 8, 9).swapaxes(0, 1)
    np.testing.assert_array_equal([one.data for one in positions], expected)
    metadata = image.metadata
    assert (metadata.axes, metadata.steps_um("ZYX")) == ("TZCYX", (0.3, 0.1, 0.1))
    assert (metadata.time_step_s, metadata.direction) == (1.5, "towards")
    assert (metadata.modality, metadata.channel(1).transmitted) == ("confocal", True)
    assert kinds(image) == {"pinhole-unknown"}


@pytest.mark.parametrize("lazy", [False, True])
def test_a_stopped_nd2_keeps_what_each_position_has(tmp_path, lazy):
    frames = noise((4, 8, 9, 1))
    loops = {"T": 2, "P": 3}
    first, second, _ = read_all(write_nd2(tmp_path / "a.nd2", frames, loops), lazy=lazy)
    np.testing.assert_array_equal(first.data, frames[::3, ..., 0])
    np.testing.assert_array_equal(second.data, frames[1, ..., 0])
    assert (kinds(first), kinds(second)) == (set(), {"part-read"})
    *reached, missed = read_each(write_nd2(tmp_path / "b.nd2", frames[:2], {"P": 3}), lazy=lazy)
    np.testing.assert_array_equal([one.data for one in reached], frames[:2, ..., 0])
    assert isinstance(missed, ReadError) and "stopped before position XYPos:2" in str(missed)


@pytest.mark.parametrize(
    ("count", "shape", "kind"),
    [(5, (3,), "part-read"), (7, (2, 3), "part-read"), (12, (2, 2, 3), "axes-folded")],
)
def test_an_nd2_with_other_frames_than_its_loops_call_for(tmp_path, count, shape, kind):
    frames = noise((count, 8, 9, 1))
    image = read_image(write_nd2(tmp_path / "a.nd2", frames, {"T": 2, "Z": 3}))
    np.testing.assert_array_equal(image.data, frames[: np.prod(shape)].reshape(*shape, 8, 9))
    assert kinds(image) == {kind}


def test_a_colour_nd2_has_no_wavelength(tmp_path):
    frames = noise((1, 8, 9, 3))
    image = read_image(write_nd2(tmp_path / "a.nd2", frames, {}, [{"uiModalityMask": 0x101}]))
    np.testing.assert_array_equal(image.data, frames[0, ..., ::-1])
    assert image.metadata.optics().missing() == ("numerical_aperture", "emission_nm")


def test_an_nd2_whose_channels_are_damaged_keeps_its_calibration(tmp_path):
    planes = [{"pFluorescentProbe": {}}]
    path = write_nd2(tmp_path / "a.nd2", noise((1, 8, 9, 1)), {}, planes, dObjectiveNA=1.4)
    metadata = read_image(path).metadata
    assert (metadata.steps_um("YX"), metadata.numerical_aperture) == ((0.1, 0.1), 1.4)


@pytest.mark.parametrize("period_ms", [0.0, 1500.0])
def test_the_time_step_of_an_nd2_is_its_period_or_else_that_of_its_frames(period_ms):
    from nd2.structures import PeriodDiff, TimeLoop, TimeLoopParams

    loop = TimeLoop(3, 0, TimeLoopParams(0, period_ms, 0, PeriodDiff(0, 0, 0)))
    file = SimpleNamespace(
        experiment=[loop],
        loop_indices=[{"T": t, "Z": z} for t in range(3) for z in range(5)],
        frame_metadata=lambda i: SimpleNamespace(
            channels=[SimpleNamespace(time=SimpleNamespace(relativeTimeMs=7 + 300 * i))]
        ),
    )
    assert nd2._timing(file).time_step_s == 1.5
