"""Finds the faults that all frames of a channel share, and then those of each frame."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._solve.psf import Part, focal_plane, keeps_its_light
from ..._spec.methods import wanted_corrections
from ..._spec.result import done, doubtful
from ..._spec.settings import Camera, Settings
from ..crops import spread_windows
from . import hot_pixels, stripes
from .borders import Padding
from .correction import Faults, response
from .gains import FEWEST_PIXELS, FEWEST_PLANES, measure_light, plane_gains
from .hot_pixels import bad_columns
from .limits import (
    NoiseCurve,
    SpikeTest,
    find_saturation,
    measure_noise,
    sharpness_of,
    unmixed_mean,
    unwrapped,
    wrap_modulus,
)

# The sample holds at most so many planes and voxels. A larger plane is a mosaic, and no one frame
# of a camera: only its middle is sampled, and no fault is looked for that belongs to a pixel.
SAMPLED_PLANES, SAMPLED_VOXELS = 32, 1 << 24
# Fewer planes than this cannot tell a pixel's own fault from a passing one.
_FEWEST_FOR_DEFECTS = 3
# So many planes show whether stripes change from one to the next.
_PLANES_FOR_STRIPES = 8
# Columns are the rows of the transposed plane.
_TURNS: tuple[Callable[[np.ndarray], np.ndarray], ...] = (np.asarray, np.transpose)
# Quantiles and tests of plausibility look at about this many pixels.
_SOME_PIXELS, _SOME_ROWS = 10_000, 96
# With this share of the pixels at the highest value, the image has a flat top.
_FLAT_TOP = 0.01
# Finer steps between levels than this share of the noise do not matter.
_FINEST_STEP = 0.05


@dataclass(frozen=True, eq=False)
class Sample:
    """Planes (z, y, x) from all over a channel, as they were recorded."""

    pixels: np.ndarray
    mask: np.ndarray | None
    whole: bool
    """Whether the planes are uncropped."""
    volume: bool
    """Whether they lie at different depths of stacks."""


@dataclass(frozen=True, eq=False)
class ChannelFaults:
    faults: Faults
    changing_stripes: tuple[float, float] = (0.0, 0.0)
    """The standard deviations of the offsets of rows and of columns that differ between planes."""

    def has_frames(self, dark: np.ndarray | None, flat: np.ndarray | None) -> bool:
        """Whether it was found with those of these that are given."""
        own = self.faults
        if flat is not None:
            flat = response(flat, own.offset if own.dark is None else own.dark[0])
        return all(
            given is None or (kept is not None and np.array_equal(given, kept[0], equal_nan=True))
            for given, kept in ((dark, own.dark), (flat, own.flat))
        )

    def for_other_pixels(self) -> tuple[ChannelFaults, bool]:
        """For planes of another size, and whether that loses anything."""
        own = self.faults
        if own.dark is not None or own.flat is not None:
            raise ValueError(
                "The calibration holds a dark frame or a flat field of another size than the "
                "image's planes. Calibrate on images from the same region of the camera."
            )
        maps = own.defects, own.rows, own.columns, own.shifts
        notices = tuple(one for one in own.notices if one.kind not in ("stripes", "scan-offset"))
        faults = replace(own, defects=None, rows=None, columns=None, shifts=None, notices=notices)
        return replace(self, faults=faults), any(one is not None for one in maps)


def study(
    sample: Sample,
    psf: np.ndarray | None,
    settings: Settings,
    dark: np.ndarray | None = None,
    flat: np.ndarray | None = None,
) -> ChannelFaults:
    """`psf` is on the image's grid. `dark` and `flat` cover whole planes."""
    wanted = wanted_corrections(settings)
    faults = _encoding(sample, settings, "wrap-around" in wanted)
    planes = faults.examined(sample.pixels, sample.mask)
    some = planes.reshape(-1)[:: planes.size // _SOME_PIXELS | 1]
    some = some[np.isfinite(some)]
    noise = measure_noise(planes, faults.saturation)
    if noise is not None and "borders" in wanted:
        faults = replace(faults, padding=Padding.of(planes, some, noise, faults.saturation, psf))
    faults = replace(faults, noise=noise, offset=_offset(noise, some, settings, dark))
    faults = _with_calibration(faults, dark, flat)
    if noise is None:
        return ChannelFaults(faults)
    padded = faults.padding is not None and faults.padding.may_be_in(sample.pixels)
    if dark is not None or flat is not None or padded:
        whole = next((one.shape for one in (dark, flat) if one is not None), planes.shape)
        middle = [slice(None), *middle_of(whole, planes.shape)]
        planes = faults.within(middle).examined(sample.pixels, sample.mask)
        noise = measure_noise(planes, faults.saturation) or noise
        faults = replace(faults, noise=noise)
    if "scan-offset" in wanted and sample.whole:
        faults = _with_scan_offset(faults, planes)
    if faults.shifts is not None:
        # Spikes and stripes are corrected before the rows move by fractions of a pixel.
        moved = replace(faults, shifts=np.rint(faults.shifts))
        planes = moved.examined(sample.pixels, sample.mask)
        noise = measure_noise(planes, faults.saturation) or noise
        faults = replace(faults, noise=noise)
    # A flat top that is not taken for saturation has the same shoulders.
    ceiling = faults.saturation or math.inf
    if np.mean(some == some.max()) > _FLAT_TOP:
        ceiling = min(ceiling, float(some.max()))
    mean = unmixed_mean(planes, 0, ceiling)
    if "hot-pixels" in wanted and psf is not None and min(mean.shape) >= hot_pixels.SMALLEST:
        test = SpikeTest(
            noise,
            sharpness_of(psf),
            step=_step(some, noise),
            saturation=ceiling,
        )
        faults = _with_hot_pixels(faults, planes, mean, test, sample)
    if "stripes" in wanted and sample.whole and psf is not None:
        return _with_stripes(faults, planes, mean, focal_plane(psf))
    return ChannelFaults(faults)


def middle_of(whole: tuple[int, ...], part: tuple[int, ...]) -> list[slice]:
    """Where the middle of a plane lies that has the last two lengths of `part`."""
    pairs = zip(whole[-2:], part[-2:], strict=True)
    return [slice((size - taken) // 2, (size - taken) // 2 + taken) for size, taken in pairs]


def _encoding(sample: Sample, settings: Settings, unwrap: bool) -> Faults:
    """How the values were stored: whether they wrapped round, and where they clip."""
    pixels = sample.pixels if sample.mask is None else sample.pixels[sample.mask]
    faults = Faults()
    if not pixels.size or pixels.dtype.kind == "b":
        return faults
    if unwrap and (modulus := wrap_modulus(pixels)):
        text = (
            f"The darkest pixels had wrapped round to just under {modulus:.0f}, as when an offset "
            "is subtracted in an unsigned type. They were taken for negative values."
        )
        faults = Faults(modulus=modulus, notices=(done("wrap-around", text),))
        pixels = unwrapped(pixels, modulus)
    if not isinstance(settings.saturation, str):
        return replace(faults, saturation=settings.saturation)
    level = find_saturation([pixels], any_value=settings.noise != "gaussian")
    top = float(np.fmax.reduce(pixels, None))
    return replace(faults, saturation=level, unseen_above=None if level == top else top)


def _offset(
    noise: NoiseCurve | None, some: np.ndarray, settings: Settings, dark: np.ndarray | None
) -> float:
    """The value of a pixel that no light reaches. Without a sign of it, there is none."""
    if dark is not None:
        return float(np.nanmean(dark))
    if isinstance(settings.noise, Camera):
        return settings.noise.offset
    if noise is not None and noise.offset is not None:
        return noise.offset
    return min(float(np.quantile(some, 0.05)), 0.0) if some.size else 0.0


def _with_calibration(faults: Faults, dark: np.ndarray | None, flat: np.ndarray | None) -> Faults:
    notices = list(faults.notices)
    if dark is not None:
        text = f"The dark frame was subtracted, and its mean of {faults.offset:.4g} added back."
        notices.append(done("dark", text))
        faults = replace(faults, dark=dark[None])
    if flat is not None:
        shares = response(flat, faults.offset if dark is None else dark)
        low, high = np.nanquantile(shares.ravel()[:: shares.size // _SOME_PIXELS | 1], [0.01, 0.99])
        text = (
            f"The light above {faults.offset:.4g} was divided by the flat field, which ranges from "
            f"{low:.2f} to {high:.2f} of its mean."
        )
        notices.append(done("flat", text))
        faults = replace(faults, flat=shares[None])
    return replace(faults, notices=tuple(notices))


def _with_scan_offset(faults: Faults, planes: np.ndarray) -> Faults:
    shift, share = stripes.scan_offset(planes)
    if not share:
        return faults
    text = f"The odd rows lie {abs(shift):.2g} pixels off the even ones, as after a two-way scan"
    if abs(shift) > stripes.MOST_SCAN_OFFSET:
        text += ". That is too much to correct. Check the image's axes, and the scanner's phase."
        return replace(faults, notices=(*faults.notices, doubtful("scan-offset", text)))
    step = share * shift / 2
    notice = done("scan-offset", f"{text}. Each was moved by {abs(step):.2g} towards the other.")
    shifts = np.resize(np.array([step, -step], np.float32), (1, planes.shape[1], 1))
    return replace(faults, shifts=shifts, notices=(*faults.notices, notice))


def _step(some: np.ndarray, noise: NoiseCurve) -> float:
    """A photon or a grey level, whichever is more."""
    steps = np.diff(np.unique(some))
    step = float(steps.min()) if steps.size else 0.0
    return max(noise.gain, step if step > _FINEST_STEP * math.sqrt(noise.least) else 0.0)


def _with_hot_pixels(
    faults: Faults, planes: np.ndarray, mean: np.ndarray, test: SpikeTest, sample: Sample
) -> Faults:
    test = hot_pixels.fitted(test, planes)
    rows = middle_of(mean.shape, (min(_SOME_ROWS, len(mean)), mean.shape[1]))[0]
    found = hot_pixels.find_spikes(planes[len(planes) // 2, rows], test)
    # A few bad columns are a large share of a small image.
    if not hot_pixels.is_plausible(found & (found.mean(axis=0) < 0.5)):
        return faults
    faults = replace(faults, spikes=test, noise=test.noise)
    if not sample.whole:
        return faults
    defects = np.zeros(mean.shape, bool)
    if len(planes) >= _FEWEST_FOR_DEFECTS:
        defects, test = hot_pixels.all_defects(planes, mean, test, sample.volume)
        faults = replace(faults, spikes=test, noise=test.noise)
    test = test.of_mean(len(planes))
    if not np.fmax.reduce(mean, None) >= test.saturation:  # This saves looking again.
        test = replace(test, saturation=math.inf)
    lines = bad_columns(mean, test) | bad_columns(mean.T, test)[:, None]
    defects = lines | defects if hot_pixels.is_plausible(defects & ~lines) else lines
    return replace(faults, defects=defects[None]) if defects.any() else faults


def _with_stripes(
    faults: Faults, planes: np.ndarray, mean: np.ndarray, psf: np.ndarray
) -> ChannelFaults:
    assert faults.noise is not None
    if (bend := sharpness_of(psf).bend) > stripes.MOST_BEND:
        return ChannelFaults(faults)
    if faults.defects is not None:
        mean = np.where(faults.defects[0], np.nan, mean)
    fixed, changing = [], []
    for turn in _TURNS:
        rows = stripes.Rows.of(turn(mean), faults.noise.of_mean(len(planes)))
        spreads: float | np.ndarray = 0.0
        if rows is not None:
            lone, rows = stripes.lone_rows(rows, bend), rows.without_gratings(turn(psf))
            spreads = np.hypot(stripes.strength([rows], turn(psf)), lone)
        fixed.append(stripes.offsets(rows, spreads) if rows and np.any(spreads) else None)
        each = []
        for plane in planes[:: -(-len(planes) // _PLANES_FOR_STRIPES)] if len(planes) > 1 else ():
            rest = turn(plane) if fixed[-1] is None else turn(plane) - fixed[-1][:, None]
            each.append(stripes.Rows.of(rest, faults.noise))
        usable = [one.without_gratings(turn(psf)) for one in each if one is not None]
        changing.append(stripes.strength(usable, turn(psf)) if usable else 0.0)
    sizes = [
        math.hypot(0.0 if offsets is None else float(offsets.std()), spread)
        for offsets, spread in zip(fixed, changing, strict=True)
    ]
    found = [
        f"{name} ({size:.2g} RMS)"
        for name, size in zip(("rows", "columns"), sizes, strict=True)
        if size
    ]
    if found:
        notice = done("stripes", f"Offsets of the {' and '.join(found)} were subtracted.")
        faults = replace(
            faults,
            rows=None if fixed[0] is None else fixed[0][None, :, None],
            columns=None if fixed[1] is None else fixed[1][None, None, :],
            notices=(*faults.notices, notice),
        )
    return ChannelFaults(faults, (changing[0], changing[1]))


Read = Callable[[Sequence[slice]], tuple[np.ndarray, np.ndarray | None]]
"""Gives the recorded pixels and the mask of a box (z, y, x)."""

# The light of a larger stack is measured in four columns of planes that hold this many voxels.
_MOST_VOXELS, _LEAST_SIDE = 1 << 22, 32
# Pixels are left out of it if they clip in more planes than this. A flash may clip all of one.
_CLIPPED_PLANES = 1
# Without this share of its brightest pixels, the field cannot show bleaching.
_MOST_CLIPPED = 0.15


def examine(
    read: Read,
    shape: tuple[int, ...],
    channel: ChannelFaults,
    psf: np.ndarray | None,
    parts: Sequence[Part],
    wanted: Sequence[str],
) -> Faults:
    """Unless it has stripes, little of a large frame is read.

    `shape` is along (z, y, x). `psf` is the near part of the PSF, and `parts` are all of it.
    """
    faults = channel.faults
    if faults.noise is None:
        return faults
    if any(channel.changing_stripes) and psf is not None:
        faults = _with_own_stripes(faults, read, shape, channel.changing_stripes, focal_plane(psf))
    deep = shape[0] >= FEWEST_PLANES and min(shape[1:]) >= FEWEST_PIXELS
    if not deep or psf is None or len(psf) == 1 or not {"flicker", "bleaching"} & set(wanted):
        return faults
    columns = [faults.within(box).examined(*read(box)) for box in columns_in(shape)]
    clipped = max(_hide_clipped(column, faults.saturation) for column in columns)
    assert faults.noise is not None
    if (light := measure_light(columns, faults.offset, faults.noise)) is None:
        return faults
    # In a field that is narrower than the PSF's array, the haze from outside decides the matter.
    narrow = len(parts) == 1 and min(shape[1:]) < max(psf.shape[1:])
    if narrow or clipped > _MOST_CLIPPED:
        wanted = [name for name in wanted if name != "bleaching"]
    side = min(columns[0].shape[1:])
    gains, notices = plane_gains(light, parts, side, keeps_its_light(psf), wanted)
    if gains is not None:
        every = np.ones((shape[0], 1, 1), np.float32)
        every[light.planes, 0, 0] = gains
        faults = replace(faults, gains=every)
    return replace(faults, notices=(*faults.notices, *notices))


def _hide_clipped(column: np.ndarray, saturation: float | None) -> float:
    """Such pixels do not follow the lamp. Gives their share."""
    if saturation is None or not np.fmax.reduce(column, None) >= saturation:
        return 0.0
    clipped = (column >= saturation).sum(axis=0) > _CLIPPED_PLANES
    column[:, clipped] = np.nan
    return float(clipped.mean())


def columns_in(shape: tuple[int, ...]) -> list[tuple[slice, ...]]:
    """The boxes of a frame in which its light is measured."""
    size = tuple(shape[1:])
    if math.prod(shape) > _MOST_VOXELS:
        side = max(math.isqrt(_MOST_VOXELS // (4 * shape[0])), _LEAST_SIDE)
        size = tuple(min(side, length) for length in size)
    return [(slice(None), *window) for window in spread_windows(shape[1:], size, 4)]


def _with_own_stripes(
    faults: Faults,
    read: Read,
    shape: tuple[int, ...],
    spreads: tuple[float, float],
    psf: np.ndarray,
) -> Faults:
    assert faults.noise is not None
    offsets = [np.zeros((shape[0], size), np.float32) for size in shape[1:]]
    for z in range(shape[0]):
        box = [slice(z, z + 1), slice(None), slice(None)]
        plane = replace(faults, spikes=None).within(box).examined(*read(box))[0]
        for turn, spread, its in zip(_TURNS, spreads, offsets, strict=True):
            if spread and (rows := stripes.Rows.of(turn(plane), faults.noise)):
                its[z] = stripes.offsets(rows.without_gratings(turn(psf)), spread)
    rows_of, columns_of = offsets[0][:, :, None], offsets[1][:, None, :]
    return replace(
        faults,
        rows=rows_of if faults.rows is None else rows_of + faults.rows,
        columns=columns_of if faults.columns is None else columns_of + faults.columns,
    )
