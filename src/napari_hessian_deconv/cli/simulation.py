"""``sample``, ``simulate`` and ``score``: experiments whose truth is known."""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._spec.settings import Camera, Settings
from ..optics.samples import SAMPLES
from ..pipeline.recipe import PsfSource, Recipe
from . import flags


def add_commands(commands: Any) -> None:
    parser = commands.add_parser(
        "sample",
        help="write a built-in sample with its PSF and truth",
        description="Write NAME.ome.tif, NAME_psf.ome.tif and NAME_truth.ome.tif, all calibrated.",
    )
    parser.set_defaults(run=run_sample)
    add = parser.add_argument
    add("name", choices=SAMPLES, metavar="NAME", help=f"One of: {', '.join(SAMPLES)}.")
    add("-o", "--output", type=Path, default=Path(), metavar="FOLDER", help="Default: this one.")
    add("--seed", type=int, default=0, help="Another seed gives another scene.")
    add("--overwrite", action="store_true", help="Replace files that exist.")

    parser = commands.add_parser(
        "simulate",
        help="blur an image and add noise",
        description="Blur a sharp image and add noise, as a microscope would.",
    )
    parser.set_defaults(run=run_simulate)
    add = parser.add_argument
    add("truth", type=Path, metavar="TRUTH", help="The sharp image.")
    add("-o", "--output", type=Path, required=True)
    add("--psf", action="append", metavar="FILE", help="Used as it is; repeat it for each channel.")
    add(
        "--bsnr-db", "--bsnr", type=float, metavar="DB", help="Gaussian noise, at this blurred SNR."
    )
    add("--photons", type=float, metavar="N", help="Photon noise, with N in the brightest pixel.")
    add(
        "--camera",
        type=flags.parse_value,
        metavar="GAIN,OFFSET,READ_NOISE",
        help="Add this camera's read noise, and give its units.",
    )
    add("--boundary", choices=("free", "periodic"), default="free", help="Default: free.")
    add("--seed", type=int, default=0, help="Of the noise.")
    add("--overwrite", action="store_true", help="Replace the output if it exists.")

    parser = commands.add_parser(
        "score",
        help="compare results with the truth",
        description="Print PSNR and SSIM and, given the observed image, ISNR.",
    )
    parser.set_defaults(run=run_score)
    add = parser.add_argument
    add("results", nargs="+", type=Path, metavar="RESULT")
    add("--truth", type=Path, required=True, metavar="FILE")
    add("--observed", type=Path, metavar="FILE", help="The image that was restored.")
    add("--data-range", type=float, metavar="RANGE", help="For PSNR. Default: the truth's range.")


def run_sample(args: argparse.Namespace) -> int:
    for path in write_sample(args.name, args.output, args.seed, overwrite=args.overwrite):
        print(f"Wrote {path}")
    return 0


def write_sample(name: str, folder: Path, seed: int = 0, *, overwrite: bool = False) -> list[Path]:
    """Returns the files of the observed image, the PSF, the truth and any companions."""
    from ..io.write import check_destination, read_provenance, write_image
    from ..pipeline.simulation import named_sample_images

    provenance = {"sample": name, "seed": seed}
    files = {
        folder / f"{name}{key and '_'}{key}.ome.tif": image
        for key, image in named_sample_images(name, seed).items()
    }
    for path, image in files.items():
        # Writing the same sample again loses nothing.
        check_destination(
            path, image.metadata, overwrite=overwrite or read_provenance(path) == provenance
        )
    for path, image in files.items():
        write_image(
            path,
            image.data,
            image.metadata,
            provenance=provenance,
            dtype=image.data.dtype,
            overwrite=True,
        )
    return list(files)


def run_simulate(args: argparse.Namespace) -> int:
    from ..io.read import read_image
    from ..io.write import check_destination, write_image
    from ..pipeline._prepare import make_recording
    from ..pipeline.simulation import record_experiment

    camera = None if args.camera is None else Settings(noise=args.camera).noise
    if not isinstance(camera, Camera | None):
        args.parser.error("--camera takes a gain, an offset and a read noise")
    image = read_image(args.truth)
    source = PsfSource("file", args.psf, prepare=False) if args.psf else PsfSource("none")
    place = {"overwrite": args.overwrite, "sources": [*image.files, *source.files]}
    check_destination(args.output, image.metadata, **place)
    recording = make_recording(image, Recipe(Settings(boundary=args.boundary), source))
    noise = {"bsnr_db": args.bsnr_db, "photons": args.photons, "camera": camera, "seed": args.seed}
    write_image(
        args.output,
        record_experiment(recording, **noise),
        replace(recording.account.metadata, name=""),
        provenance={"simulated": {"psf": args.psf, "boundary": args.boundary, **noise}},
        **place,
    )
    print(f"Wrote {args.output}")
    return 0


def run_score(args: argparse.Namespace) -> int:
    from ..io.read import read_image
    from ..optics.metrics import score

    truth = read_image(args.truth)

    def pixels(path: Path) -> np.ndarray:
        image = read_image(path)
        data, axes = np.asarray(image.data), image.metadata.axes
        if set(axes) != set(truth.metadata.axes):
            return data
        return data.transpose([axes.index(letter) for letter in truth.metadata.axes])

    observed = pixels(args.observed) if args.observed else None
    for path in args.results:
        scores = score(pixels(path), np.asarray(truth.data), observed, data_range=args.data_range)
        print(f"{path}: {scores}")
    return 0
