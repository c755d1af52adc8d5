"""Voxel sizes in the wrong unit, where no PSF is computed that could show them up."""

from __future__ import annotations

from collections.abc import Sequence

from .._spec.result import Notice, doubtful

# A light microscope's pixels lie within these, in µm. A wrong unit, a factor of 1000, leaves them.
_FINEST_UM, _COARSEST_UM = 0.002, 20.0
# Pixels in mm are about 1e-4, and in metres 1e-7.
_BETWEEN_MM_AND_METRES = 5e-6
# No PSF is resampled by this much, and no z step is outside these, counted in pixels.
_MOST_RATIO, _SHORTEST_STEP, _LONGEST_STEP = 150, 1 / 150, 600
# Pixels this coarse go with an aperture below this one.
_MACROSCOPE_APERTURE = 0.1


def _likely_unit(length: float, too_large: bool) -> tuple[str, float]:
    """The unit, and how many µm it has."""
    if too_large:
        return "nm", 1e-3
    return ("mm", 1e3) if length > _BETWEEN_MM_AND_METRES else ("metres", 1e6)


def _slip(what: str, lengths: Sequence[float], too_large: bool) -> str:
    unit, factor = _likely_unit(lengths[-1], too_large)
    given, meant = (" × ".join(f"{one * by:.4g}" for one in lengths) for by in (1, factor))
    return f"The {what}, {given} µm, is probably in {unit}. Give it in µm: {meant}."


def check_given_voxels(voxel_um: Sequence[float], aperture: float | None) -> list[Notice]:
    """Refuse a (z, y, x) or (y, x) size that no microscope has; doubt that of a macroscope."""
    if not voxel_um:
        return []
    pixel = voxel_um[-1]
    coarse = pixel >= _COARSEST_UM
    if pixel < _FINEST_UM or (coarse and (aperture or 0) >= _MACROSCOPE_APERTURE):
        raise ValueError(_slip("voxel size", voxel_um, coarse))
    if len(voxel_um) == 3 and not _SHORTEST_STEP < voxel_um[0] / pixel < _LONGEST_STEP:
        if coarse:
            raise ValueError(_slip("pixel size", voxel_um[1:], True))
        raise ValueError(_slip("z step", voxel_um[:1], voxel_um[0] > pixel))
    return [doubtful("voxel-size-unit", _slip("voxel size", voxel_um, True))] if coarse else []


def check_same_unit(image_um: Sequence[float] | None, psf_um: Sequence[float] | None) -> None:
    """Refuse an image and a measured PSF whose voxels differ by as much as two units do."""
    if not image_um or not psf_um:
        return
    for one, other in zip(image_um[::-1], psf_um[::-1], strict=False):
        if max(one / other, other / one) > _MOST_RATIO:
            too_large = min(one, other) >= _FINEST_UM
            if (one > other) == too_large:
                cause = _slip("image's voxel size", image_um, too_large)
            else:
                cause = _slip("PSF's voxel size", psf_um, too_large)
            raise ValueError(f"The image's and the PSF's voxels cannot both be right. {cause}")
