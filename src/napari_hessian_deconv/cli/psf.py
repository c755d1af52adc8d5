"""``hessian-deconv psf``: make a PSF from optics or beads, or measure one."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._spec.settings import Settings
from ..optics.microscope import STAGE
from ..optics.psf import PLANES
from ..pipeline.recipe import PsfSource, Recipe
from . import flags

if TYPE_CHECKING:
    from ..io.image import Metadata
    from ..optics.psf import Psf
    from ..pipeline.psfs import Measured, MissingOptics, Target


def add_commands(commands: Any) -> None:
    parser = commands.add_parser(
        "psf",
        help="make a PSF from optics or beads, and report its width",
        description="Make a PSF from the optics or from beads, or prepare a measured one, and "
        "report its full width at half maximum (FWHM).",
    )
    parser.set_defaults(run=run)
    add = parser.add_mutually_exclusive_group().add_argument
    add("file", nargs="?", type=Path, metavar="FILE", help="A measured PSF.")
    add("--beads", type=Path, metavar="FILE", help="A stack of beads.")
    add("--like", type=Path, metavar="IMAGE", help="Take the optics and voxel size from an image.")
    add = parser.add_argument
    add("-o", "--output", type=Path, help="Where to save the PSF.")
    add(
        "--voxel-size",
        type=flags.parse_value,
        metavar="UM",
        help="In µm: Z Y X for a 3-D PSF, or Y X for a 2-D one. It overrides a file's own.",
    )
    add("--plane", choices=PLANES, help="Reduce a 3-D PSF to this 2-D one.")
    add(
        "--refine-psf",
        action="store_true",
        help="With --like, fit what is unknown of the optics to that stack.",
    )
    flags.add_bead_flags(parser)
    add("--overwrite", action="store_true", help="Replace the output if it exists.")
    flags.add_optics_flags(
        parser.add_argument_group("optics", "Repeat a flag to give each channel its own value.")
    )


def run(args: argparse.Namespace) -> int:
    from ..io.image import Metadata
    from ..io.write import check_destination
    from ..optics.width import describe_fwhm

    optics = flags.given_optics(args)
    lens = any(set(one) - set(STAGE) for one in optics)
    if lens and (args.file or args.beads) and not args.fit_beads:
        args.parser.error("The optics flags compute a PSF, so they do not go with a measured one")
    if args.refine_psf and not args.like:
        args.parser.error("--refine-psf needs a stack to fit the PSF to. Name it with --like")
    if flags.given_for_beads(args) and not args.beads:
        args.parser.error("--bead-um, --fit-beads and --leave-out go with --beads")
    if args.output:
        check_destination(args.output, Metadata(), overwrite=args.overwrite, sources=_sources(args))
    make = _measured if args.file or args.beads else _refined if args.refine_psf else _computed
    psfs, metadata = make(args, optics)
    # Where some of an image's channels have no PSF, the PSFs' numbers are not the channels'.
    word = "PSF" if args.like and len(psfs) < len(metadata.channels) else "Channel"
    for channel, psf in enumerate(psfs):
        label = f"{word} {channel}: " if len(psfs) > 1 else ""
        size = " × ".join(map(str, psf.data.shape))
        print(f"{label}{describe_fwhm(psf.data, psf.voxel_size_um)}, in {size} voxels")
        for notice in psf.notices:
            print(f"  {notice}")
        for bead in psf.beads if args.beads else ():
            y, x = bead.centre[-2:]
            print(f"  Bead at {y:.0f},{x:.0f}: {bead.fault or 'used'}")
    if args.output:
        _save(psfs, metadata, args)
        print(f"Wrote {args.output}")
    return 0


def _measured(args: argparse.Namespace, optics: list[dict[str, Any]]) -> tuple[list[Psf], Metadata]:
    from ..io.read import read_image
    from ..pipeline.psfs import Target, measured_channels

    image = read_image(args.file or args.beads)
    kind = "file" if args.file else "beads"
    source = PsfSource(
        kind,
        optics=tuple(optics),
        voxel_size_um=args.voxel_size,
        plane=args.plane or "focal",
        **flags.given_for_beads(args),
    )
    measured = measured_channels([image], source)
    shape = measured[0].data.shape[-2 if args.plane else 0 :]
    target = Target(image.metadata, len(measured), shape, measured[0].voxel_size_um)
    return _made(source, target, measured), image.metadata


def _made(source: PsfSource, target: Target, measured: Sequence[Measured]) -> list[Psf]:
    from ..pipeline.psfs import MissingOptics, make_psfs, with_stage

    try:
        target = with_stage(target, source.optics)
        return [psf for psf in make_psfs(source, target, measured) if psf]
    except MissingOptics as error:
        raise _needs(error) from None


def _needs(error: MissingOptics) -> flags.UsageError:
    needed = flags.needed_flags(error.fields)
    if error.scanned:
        return flags.UsageError(f"{error.cause} Give {needed}.")
    return flags.UsageError(f"A PSF from the optics needs {needed}. Or use --beads alone.")


def _refined(args: argparse.Namespace, optics: list[dict[str, Any]]) -> tuple[list[Psf], Metadata]:
    from ..io.read import read_image
    from ..pipeline._prepare import make_recording
    from ..pipeline._steps import FAULTS, FIT, Study, calibrate_channel
    from ..pipeline.psfs import MissingOptics

    if args.plane:
        args.parser.error("--refine-psf fits a 3-D PSF, so it does not go with --plane")
    image = read_image(args.like, lazy=True)
    settings = Settings(voxel_size=args.voxel_size, refine_psf=True)
    try:
        recording = make_recording(image, Recipe(settings, PsfSource(optics=tuple(optics))))
    except MissingOptics as error:
        raise _needs(error) from None
    psfs = []
    for channel in range(recording.layout.channels):
        fit = calibrate_channel(Study([recording], channel), (FAULTS, FIT)).fit
        if fit is not None and (psf := recording.model(channel, fit)) is not None:
            psfs.append(replace(psf, notices=(fit.notice, *psf.notices)))
    return psfs, image.metadata


def _computed(args: argparse.Namespace, optics: list[dict[str, Any]]) -> tuple[list[Psf], Metadata]:
    from ..io.image import Metadata
    from ..io.read import read_image
    from ..pipeline.channels import passed_through, spread_optics
    from ..pipeline.psfs import Target, known_steps

    steps = Settings(voxel_size=args.voxel_size).voxel_size
    # With no image to suit, nothing limits the PSF's extent.
    metadata, sizes = Metadata("YX"), dict.fromkeys("ZYX"[-len(steps or "YX") :], 10**6)
    if args.like:
        image = read_image(args.like, lazy=True)
        metadata, sizes = (
            image.metadata,
            dict(zip(image.metadata.axes, image.data.shape, strict=True)),
        )
    target = Target(
        metadata,
        max(sizes.get("C", 1), len(optics)),
        tuple(sizes[letter] for letter in ("YX" if args.plane else "ZYX") if letter in sizes),
        steps or known_steps(metadata) or None,
    )
    spread, filled = spread_optics(metadata, target.channels, optics)
    source = PsfSource(optics=spread, plane=args.plane or "focal")
    passed = passed_through(metadata, target.channels, source)
    if len(passed) < target.channels:
        target = replace(target, passed=tuple(passed))
        for notice in (*filled, *dict.fromkeys(passed.values())):
            print(notice)
    return _made(source, target, ()), metadata


def _save(psfs: list[Psf], like: Metadata, args: argparse.Namespace) -> None:
    """Channels of different sizes are padded, each keeping its origin at ``shape // 2``."""
    from ..io.image import Metadata
    from ..io.write import write_image

    shape = np.max([psf.data.shape for psf in psfs], axis=0)
    stack = np.zeros((len(psfs), *shape), np.float32)
    for channel, psf in zip(stack, psfs, strict=True):
        corners = shape // 2 - np.array(psf.data.shape) // 2
        channel[tuple(map(slice, corners, corners + psf.data.shape))] = psf.data
    letters = "ZYX"[-len(shape) :]
    metadata = Metadata(
        "C" + letters if len(psfs) > 1 else letters,
        dict(zip(letters, psfs[0].voxel_size_um or (), strict=False)),
        channels=like.channels if len(like.channels) == len(psfs) else (),
    )
    write_image(
        args.output,
        stack if len(psfs) > 1 else stack[0],
        metadata,
        provenance={"psf": [psf.notices for psf in psfs]},
        overwrite=args.overwrite,
        sources=_sources(args),
    )


def _sources(args: argparse.Namespace) -> list[Path]:
    return [path for path in (args.file, args.beads, args.like) if path]
