"""Calibration and optics from the TIFF dialects of Micro-Manager, Zeiss and MetaMorph."""

from __future__ import annotations

import re
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np
import tifffile

from ..._spec.result import assumed
from ..image import Channel, Metadata
from ..units import positive, to_micrometres, to_nanometres, to_seconds
from . import light, objectives
from .colors import hex_color, packed_color

_NO_LIGHT_PATH: tuple[Any, Any] = ({}, {})
_NO_PINHOLE = assumed(
    "pinhole-unknown",
    "The file does not give the disk's pinholes in Airy units, or the disk has slits. "
    "Set the pinhole if it was far from 1 Airy unit.",
)


def micromanager_metadata(tiff: tifffile.TiffFile) -> Metadata:
    summary = (tiff.micromanager_metadata or {}).get("Summary") or {}
    plane = tiff.pages.first.tags.valueof("MicroManagerMetadata") or {}
    pixel = positive(summary.get("PixelSize_um")) or positive(plane.get("PixelSizeUm"))
    step = positive(str(summary.get("z-step_um")).removeprefix("-"))
    names = summary.get("ChNames") or []
    colors = dict(enumerate(summary.get("ChColors") or []))
    return Metadata(
        voxel_size_um=light.known(Z=step, Y=pixel, X=pixel),
        time_step_s=to_seconds(summary.get("Interval_ms"), "ms"),
        channels=tuple(
            Channel(str(name), color=packed_color(colors.get(i, 0))) for i, name in enumerate(names)
        ),
        direction=light.direction_if_negative(summary.get("z-step_um")),
    )


def lsm_metadata(tiff: tifffile.TiffFile) -> Metadata:
    values = tiff.lsm_metadata or {}
    scan = values.get("ScanInformation") or {}
    display = values.get("ChannelColors") or {}
    detectors = [
        (detector, track)
        for track in scan.get("Tracks", ())
        if track.get("Acquire")
        for detector in track.get("DetectionChannels", ())
        if detector.get("Acquire")
    ]
    count = values["DimensionChannels"]
    names, colors, bands, paths = (
        list(items) if len(items) == count else [None] * count
        for items in (
            display.get("ColorNames", ()),
            display.get("Colors", ()),
            values.get("ChannelWavelength", ()),
            detectors,
        )
    )
    channels = tuple(map(_lsm_channel, names, colors, bands, paths))
    banded = any(channel.emission_nm for channel in channels)
    return Metadata(
        voxel_size_um=light.known(
            **{a: to_micrometres(values.get(f"VoxelSize{a}"), "m") for a in "ZYX"}
        ),
        time_step_s=positive(values.get("TimeIntervall")),
        channels=channels,
        numerical_aperture=objectives.aperture_in_name(scan.get("Objective")),
        immersion_index=objectives.immersion_index(scan.get("Objective")),
        notices=(light.FROM_BAND,) if banded else (),
    )


def _lsm_channel(name: Any, color: Any, band_m: Any, light_path: Any) -> Channel:
    detector, track = light_path or _NO_LIGHT_PATH
    band = (None, None) if band_m is None else band_m
    emission = light.band_emission(*(to_nanometres(end, "m") for end in band))
    lasers = [laser.get("Wavelength") for laser in track.get("IlluminationChannels", ())]
    excitation = light.exciting_laser(lasers, emission)
    return Channel(
        name=name or detector.get("DyeName") or None,
        emission_nm=emission and round(emission, 1),
        excitation_nm=excitation,
        color=color and hex_color(color[:3]),
        modality=light.scanner_modality(excitation, emission),
    )


def metaseries_metadata(tiff: tifffile.TiffFile) -> Metadata:
    plane = (tiff.metaseries_metadata or {}).get("PlaneInfo", {})
    unit = (
        plane.get("spatial-calibration-units") if plane.get("spatial-calibration-state") else None
    )
    sizes = {a: to_micrometres(plane.get(f"spatial-calibration-{a.lower()}"), unit) for a in "YX"}
    return _metamorph(tiff, plane, sizes, metaseries_z_step(tiff))


def _metamorph(
    tiff: tifffile.TiffFile, plane: dict[str, Any], sizes: dict[str, Any], step: float | None
) -> Metadata:
    """MetaSeries and STK files note the same keys with a plane."""
    name, emission = plane.get("_MagSetting_"), positive(plane.get("wavelength"))
    times = metamorph_times(tiff)
    stated = replace(
        objectives.lens(plane.get("_MagNA_"), plane.get("_MagRI_"), f"objective {name}"),
        voxel_size_um=light.known(Z=positive(abs(step or 0)), **sizes),
        time_step_s=positive(round(np.median(np.diff(times)), 6)) if len(times) > 1 else None,
        times_s=tuple(times),
        channels=(Channel(plane.get("_IllumSetting_") or None, emission),),
        direction=light.direction_if_negative(step),
    )
    disk = str(plane.get("IXConfocal Module Disk", ""))
    if not disk.startswith("IN"):
        return stated
    power = re.search(r"(\d+(?:\.\d+)?)\s*x", str(name), re.IGNORECASE)
    diameter, magnification = light.pinhole_in(disk), positive(power and power[1])
    in_sample = diameter and magnification and diameter / magnification
    pinhole = light.airy_units(in_sample, stated.numerical_aperture, emission)
    notices = stated.notices if pinhole else (*stated.notices, _NO_PINHOLE)
    return replace(stated, modality="spinning-disk", pinhole_au=pinhole, notices=notices)


def metamorph_times(tiff: tifffile.TiffFile) -> list[float]:
    """When each plane was taken, in seconds. Of a MetaSeries file, only its ends are read."""
    if not tiff.is_metaseries:
        return (_stk_planes(tiff)[:, 2:4] @ (86400, 1e-3)).tolist()
    stamps = _at_both_ends(tiff, "acquisition-time-local", r"\d{8} \d\d:\d\d:\d\d(?:\.\d+)?")
    ends = [(datetime.fromisoformat(one) - datetime(2000, 1, 1)).total_seconds() for one in stamps]
    return np.linspace(ends[0], ends[1], len(tiff.pages)).tolist() if ends else []


def _at_both_ends(tiff: tifffile.TiffFile, key: str, form: str) -> list[str]:
    """A value of the first plane and of the last; nothing unless both have it."""
    pages = (tiff.pages.first, tiff.pages[-1].aspage())
    found = [re.search(f'id="{key}"[^>]*value="({form})"', page.description) for page in pages]
    return [one[1] for one in found if one] if all(found) else []


def metaseries_z_step(tiff: tifffile.TiffFile) -> float | None:
    """How far the focus moved from plane to plane, in µm: 0 in a time series."""
    ends = _at_both_ends(tiff, "z-position", r"[-+.\deE]+") if len(tiff.pages) > 1 else []
    return round((float(ends[1]) - float(ends[0])) / (len(tiff.pages) - 1), 6) if ends else None


def _stk_planes(tiff: tifffile.TiffFile) -> np.ndarray:
    """For each plane: the z step as a fraction, the day and the ms. tifffile drops the sign."""
    if (tag := tiff.pages.first.tags.get("UIC2tag")) is None:
        return np.empty((0, 6))
    tiff.filehandle.seek(tag.valueoffset)
    return tiff.filehandle.read_array("<i4", 6 * tag.count).reshape(-1, 6)


def stk_metadata(tiff: tifffile.TiffFile) -> Metadata:
    values, planes = tiff.stk_metadata or {}, _stk_planes(tiff)
    unit = values.get("CalibrationUnits") if values.get("SpatialCalibration") else None
    sizes = {axis: to_micrometres(values.get(f"{axis}Calibration"), unit) for axis in "YX"}
    plane = {one["name"]: one["value"] for one in values.get("PlaneProperty", ())}
    if len(waves := set(np.ravel(values.get("Wavelengths", ())))) == 1:
        plane.setdefault("wavelength", waves.pop())
    step = light.number(np.median(planes[:, 0] / planes[:, 1])) if len(planes) else None
    return _metamorph(tiff, plane, sizes, step)
