"""Makes the manual's pictures of results in docs/images, from the built-in samples."""

import sys
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from napari_hessian_deconv import (
    Camera,
    Optics,
    Settings,
    alignment_from_beads,
    assess,
    crosstalk_from_controls,
    make_sample,
    psf_from_optics,
    restore,
    simulate,
)
from napari_hessian_deconv.pipeline.frames import Frames

FOLDER = Path(__file__).resolve().parent.parent / "docs" / "images"
WIDTH, GAP, HEADER = 300, 8, 26
CROP = np.s_[120:240, 140:260]


def save_row(
    path: Path,
    panels: Mapping[str, np.ndarray],
    limits: tuple[float, float] | None = None,
    *,
    stretch: float = 1.0,
    gamma: float = 0.7,
) -> None:
    """With `limits` the panels share one contrast. `stretch` is a pixel's height over its width."""
    rows, columns = next(iter(panels.values())).shape[:2]
    height = round(WIDTH * stretch * rows / columns)
    mode = "RGB" if any(plane.ndim == 3 for plane in panels.values()) else "L"
    sheet = Image.new(mode, (GAP + len(panels) * (WIDTH + GAP), HEADER + height + GAP), "#202020")
    for number, (title, plane) in enumerate(panels.items()):
        low, high = limits or np.percentile(plane, (0.5, 99.8))
        grey = 255 * np.clip((plane - low) / (high - low), 0, 1) ** gamma
        left = GAP + number * (WIDTH + GAP)
        picture = Image.fromarray(grey.astype(np.uint8))
        sheet.paste(picture.resize((WIDTH, height), Image.Resampling.NEAREST), (left, HEADER))
        ImageDraw.Draw(sheet).text((left, 5), title, fill="white", font=ImageFont.load_default(15))
    sheet.save(path, optimize=True)


def from_the_side(folder: Path) -> None:
    sample = make_sample("filaments-3d")
    restored = restore(sample.observed, sample.psf, voxel_size=sample.voxel_size_um).image
    stacks = {"Recorded": sample.observed, "Restored": restored, "Truth": sample.truth}
    panels = {title: stack[:, 40:56].max(axis=1) for title, stack in stacks.items()}
    save_row(folder / "xz.png", panels, stretch=sample.voxel_size_um[0] / sample.voxel_size_um[2])


def strengths_and_residuals(folder: Path) -> None:
    sample = make_sample("filaments-2d")
    tau = restore(sample.observed, sample.psf).tau
    results, residuals = {}, {}
    for title, factor in {
        "Too low (1/30)": 1 / 30,
        "Automatic": 1,
        "Too high (30 times)": 30,
    }.items():
        frames = Frames(sample.observed, sample.psf, Settings(tau=factor * tau))
        run = frames.start(frames.read(frames.sample(0)[0]), frames.tune(0))
        for _ in run:
            pass
        results[title] = run.image()[CROP]
        residuals[title] = (sample.observed - run.predicted())[CROP]
    save_row(folder / "tau.png", results, tuple(np.percentile(results["Automatic"], (0.5, 99.8))))
    _, good, bad = residuals.values()
    panels = {"Noise alone: a good result": good, "Structure: too much smoothing": bad}
    save_row(folder / "residuals.png", panels, (-3 * good.std(), 3 * good.std()), gamma=1)


def regularizers(folder: Path) -> None:
    sample = make_sample("vesicles-2d")
    panels = {"Recorded": sample.observed[CROP]}
    for title, name in {"TV": "tv", "Hessian": "hessian"}.items():
        panels[title] = restore(sample.observed, sample.psf, regularizer=name).image[CROP]
    save_row(
        folder / "tv-hessian.png", panels, tuple(np.percentile(panels["Hessian"], (0.5, 99.8)))
    )


def stage_scan(folder: Path) -> None:
    sample = make_sample("lattice-3d")
    psf = psf_from_optics(sample.optics, sample.voxel_size_um, image_shape=sample.observed.shape)
    stacks = {
        "Recorded, plane under plane": sample.observed,
        "Restored, deskew objective": restore(sample.observed, psf, deskew="objective").image,
        "Restored, deskew coverslip": restore(sample.observed, psf, deskew="coverslip").image,
    }
    step, _, pixel = sample.voxel_size_um
    heights = 1, step * np.sin(np.radians(sample.optics.sheet_angle_deg)) / pixel, 1
    views = [
        ndimage.zoom(stack[:, 40:64].max(axis=1), (height, 1), order=1).clip(100)
        for stack, height in zip(stacks.values(), heights, strict=True)
    ]
    size = np.max([view.shape for view in views], axis=0)
    margins = [[(n // 2, n - n // 2) for n in size - view.shape] for view in views]
    padded = [np.pad(*pair, constant_values=100) for pair in zip(views, margins, strict=True)]
    save_row(folder / "stage-scan.png", dict(zip(stacks, padded, strict=True)))


def sted(folder: Path) -> None:
    sample = make_sample("sted-2d")
    panels = {"Recorded": sample.observed[CROP]}
    for title, optics in {
        "A Gaussian of the same FWHM": Optics("gaussian", fwhm_um=0.064),
        "The STED model, fitted": replace(sample.optics, saturation_factor=None),
    }.items():
        psf = psf_from_optics(optics, sample.voxel_size_um)
        panels[title] = restore(sample.observed, psf).image[CROP]
    save_row(folder / "sted.png", panels)


def movie(folder: Path) -> None:
    sample = make_sample("movie-2d")
    alone, whole = (
        restore(sample.observed, sample.psf, axes="TYX", temporal=one).image
        for one in (False, "auto")
    )
    movies = {"Recorded": sample.observed, "Frame by frame": alone, "As a whole": whole}
    row = sample.truth.mean(axis=0).std(axis=1).argmax()
    panels = {title: one[:, row] for title, one in (movies | {"Truth": sample.truth}).items()}
    save_row(folder / "movie.png", panels, (100, np.percentile(panels["Truth"], 98)), stretch=4)


def colours(folder: Path) -> None:
    sample = make_sample("colours-2d")
    beads, *controls = sample.companions.values()
    plain = partial(restore, sample.observed, sample.psf, axes="CYX")
    alignment = alignment_from_beads(beads, sample.voxel_size_um)
    both = plain(alignment=alignment, crosstalk=crosstalk_from_controls(controls))
    images = {
        "Recorded": sample.observed,
        "Restored": plain().image,
        "Aligned and unmixed": both.image,
    }
    panels = {title: np.dstack(one[[1, 0, 1], 50:140, 50:140]) for title, one in images.items()}
    save_row(folder / "colours.png", panels, gamma=1)


def what_is_real(folder: Path) -> None:
    rng, psf = np.random.default_rng(0), make_sample("vesicles-2d").psf
    scene = 6 + 1500 * (rng.random((120, 120)) < 0.0015) * rng.uniform(0.2, 1, (120, 120))
    image = simulate(scene, psf, camera=Camera(2, 100, 1.5))
    found = assess(image, psf, strength=0.1)
    marked = np.dstack([found.image] * 3)
    low, high = np.percentile(found.image, (0.5, 99))
    unsure = ndimage.binary_dilation(found.peaks & ~found.real)
    for where, colour in ((unsure, (high, low, high)), (found.real, (low, high, low))):
        marked[ndimage.binary_dilation(where) & ~where] = colour
    panels = {"Recorded": image, "Restored": found.image, "What is real": marked}
    save_row(folder / "what-is-real.png", panels, (low, high))


if __name__ == "__main__":
    for draw in (
        from_the_side,
        strengths_and_residuals,
        regularizers,
        stage_scan,
        sted,
        movie,
        colours,
        what_is_real,
    ):
        draw(Path(sys.argv[1]) if len(sys.argv) > 1 else FOLDER)
