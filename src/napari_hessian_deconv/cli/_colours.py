"""``hessian-deconv align`` and ``crosstalk``: what a facility measures once of its channels."""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import Any

from .._spec import colours
from .._spec.settings import Settings
from . import flags

_OUTPUT = "The JSON file to keep it in. One file can hold both an alignment and a crosstalk matrix."


def add_commands(commands: Any) -> None:
    parser = commands.add_parser(
        "align",
        help="measure the channels' chromatic shift from beads",
        description="Measure each channel's shift, magnification and rotation against the first. "
        "Give the file to restore with --align.",
    )
    parser.set_defaults(run=run_align)
    add = parser.add_argument
    add("beads", type=Path, metavar="BEADS", help="Multicolour beads, in all the channels.")
    add("-o", "--output", type=Path, metavar="FILE", help=_OUTPUT)
    add(
        "--voxel-size",
        type=flags.parse_value,
        metavar="UM",
        help="In µm, as Z Y X or Y X, in place of the file's own.",
    )

    parser = commands.add_parser(
        "crosstalk",
        help="measure the bleed-through from single-stain controls",
        description="Measure how much of each dye shows in the other channels. Give the file to "
        "restore with --crosstalk.",
    )
    parser.set_defaults(run=run_crosstalk)
    add = parser.add_argument
    add(
        "controls",
        nargs="+",
        type=Path,
        metavar="CONTROL",
        help="One image for each dye, in the order of the channels, each with all the channels.",
    )
    add("-o", "--output", type=Path, metavar="FILE", help=_OUTPUT)


def run_align(args: argparse.Namespace) -> int:
    found = _measured(args.beads, Settings(voxel_size=args.voxel_size).voxel_size)
    print(found)
    if args.output:
        found.save(args.output)
        print(f"Wrote {args.output}")
    return 0


def run_crosstalk(args: argparse.Namespace) -> int:
    from ..io.read import read_image
    from ..pipeline._colour_images import crosstalk_in
    from ..pipeline.labels import channel_labels

    controls = [read_image(path, lazy=True) for path in args.controls]
    matrix = crosstalk_in(controls)
    names = channel_labels(controls[0].metadata, controls[0].data.shape)
    print(f"Bleed-through: {colours.described_crosstalk(matrix, names) or 'none'}.")
    if args.output:
        colours.save(args.output, crosstalk=matrix)
        print(f"Wrote {args.output}")
    return 0


def _measured(beads: Path, voxel_size_um: tuple[float, ...] | None = None) -> colours.Alignment:
    from ..io.read import read_image
    from ..pipeline._colour_images import alignment_in

    return alignment_in(read_image(beads, lazy=True), voxel_size_um)


def given_alignment(text: str) -> Any:
    """What --align was given: a file of values, an image of beads, or the values as JSON."""
    from ..pipeline.destinations import is_image_name

    if text.startswith("{"):
        try:
            return json.loads(text)
        except ValueError:
            raise flags.UsageError("--align is not valid JSON. Give a file's name.") from None
    if text.lower() == "none":
        return None
    return _measured(Path(text)) if is_image_name(Path(text)) else text
