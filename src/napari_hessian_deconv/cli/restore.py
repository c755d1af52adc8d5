"""``hessian-deconv restore``: from flags to a recipe, and from that to a batch."""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._spec.settings import Camera, Settings
from ..optics.microscope import STAGE, WIDTHS
from ..optics.psf import PLANES
from ..pipeline.recipe import PsfSource, Recipe
from . import flags
from ._colours import given_alignment
from .flags import UsageError


def add_commands(commands: Any) -> None:
    parser = commands.add_parser(
        "restore",
        help="deconvolve files or folders",
        usage="%(prog)s INPUT... [--psf FILE] -o OUTPUT [options]",
        description="Deconvolve images. With no PSF given, it is computed from each file's optics. "
        "Run an interrupted command again to finish it.",
    )
    parser.set_defaults(run=run)
    add = parser.add_argument
    add(
        "inputs",
        nargs="*",
        metavar="INPUT",
        help="Image files, or folders of them. Subfolders are mirrored in the output.",
    )
    add("-o", "--output", help="A .ome.tif, .tif or .ome.zarr for one input; otherwise a folder.")
    add("--settings", type=Path, metavar="FILE", help="A settings file, which flags override.")
    add(
        "--save-settings",
        type=Path,
        metavar="FILE",
        help="Save these settings; INPUT is optional. With one output file, "
        "they keep the optics that were fitted to it, and the noise model of a given tau.",
    )
    add(
        "--report",
        type=Path,
        metavar="FILE",
        help="Write one HTML page: pictures, what is real, the resolution, and a methods "
        "paragraph. It takes two more restorations of each image.",
    )
    add("-q", "--quiet", action="store_true", help="Print only errors.")

    group = parser.add_argument_group("PSF")
    add = group.add_mutually_exclusive_group().add_argument
    files: dict[str, Any] = {"action": "append", "nargs": "+", "metavar": "FILE"}
    add("--psf", **files, help="A PSF for all channels, or one for each.")
    add("--beads", **files, help="A bead stack to make the PSF from, or one for each channel.")
    add("--no-psf", action="store_true", help="No blur: denoise, or fill in what a mask hides.")
    add = group.add_argument
    add(
        "--prepare-psf",
        action=argparse.BooleanOptionalAction,
        help="Remove the PSF's background, and centre, resample and trim it. On by default; "
        "turn it off for a motion kernel.",
    )
    add("--psf-plane", choices=PLANES, help="What a 2-D image takes of a 3-D PSF. Default: focal.")
    add(
        "--psf-voxel-size",
        type=flags.parse_value,
        metavar="UM",
        help="The voxel size of the PSF or the beads in µm, in place of the file's own.",
    )
    flags.add_bead_flags(group)
    flags.add_optics_flags(
        parser.add_argument_group(
            "optics", "These override the file's. Repeat a flag to give each channel its own value."
        )
    )
    flags.add_settings_flags(
        parser.add_argument_group("restoration", "Separate several values with commas or spaces.")
    )

    add = parser.add_argument_group("input and output").add_argument
    add("--mask", type=Path, metavar="FILE", help="An image that is 0 where pixels are unobserved.")
    add("--dark", type=Path, metavar="FILE", help="What the camera records with no light.")
    add("--flat", type=Path, metavar="FILE", help="What it records from an even sample.")
    add(
        "--plane-by-plane",
        action=argparse.BooleanOptionalAction,
        help="Restore each plane of a stack on its own.",
    )
    add("--series", type=int, metavar="N", help="Only this series of a file; the first is 0.")
    add("--only", type=flags.parse_value, metavar="AXIS=N", help="Only a part, as in T=0,C=1.")
    add(
        "--dtype",
        metavar="TYPE",
        help="Output type, such as uint16; never rescaled. Default: float32.",
    )
    add("--format", metavar="NAME", help="In a folder: ome-tiff (the default), imagej or ome-zarr.")
    add("--overwrite", action="store_true", help="Replace outputs that exist; skip none.")

    add = parser.add_argument_group("comparing images").add_argument
    add(
        "--comparable",
        action=argparse.BooleanOptionalAction,
        help="Calibrate once, on all the inputs, so that their results can be compared.",
    )
    add(
        "--calibration",
        type=Path,
        metavar="FILE",
        help="Use a saved calibration, and estimate nothing of it again.",
    )
    add(
        "--save-calibration",
        type=Path,
        metavar="FILE",
        help="Calibrate once on all the inputs, save that, and use it; -o is optional.",
    )

    add = parser.add_argument_group("large data").add_argument
    add("--memory", metavar="SIZE", help="The budget, such as 4GB. Default: 60%% of what is free.")
    add("--scheduler", metavar="ADDRESS", help="A dask scheduler, such as tcp://host:8786.")


def run(args: argparse.Namespace) -> int:
    from ..pipeline.batch import run_batch
    from ..pipeline.destinations import is_one_file
    from ..pipeline.results_table import ResultsTable
    from ..pipeline.settings_file import load_recipe, save_recipe
    from .report import follow

    _reclaim_inputs(args)
    recipe = _recipe(args, load_recipe(args.settings) if args.settings else Recipe())
    if args.save_calibration:
        recipe = _calibrated(recipe, args)
    only_saving = not args.output and (
        args.save_calibration or (args.save_settings and not args.inputs)
    )
    if not only_saving and not (args.inputs and args.output):
        args.parser.error(f"Name the {'output with -o' if args.inputs else 'images to restore'}")
    if only_saving and args.report:
        raise UsageError("--report describes results. Name the images, and their output with -o.")
    events = None
    if not only_saving:
        events = run_batch(
            args.inputs,
            args.output,
            recipe,
            overwrite=args.overwrite,
            scheduler=args.scheduler,
            report=args.report,
        )
        if not is_one_file(output := Path(args.output).expanduser()):
            events = ResultsTable(output).follow(events)
    if args.save_settings:
        if args.save_settings.exists():
            _check_replaceable(
                args.save_settings, [recipe, _as_fitted(recipe, args)], args.overwrite
            )
        save_recipe(recipe, args.save_settings)
        if not args.quiet:
            print(f"Saved the settings to {args.save_settings}")
    status = 0 if events is None else follow(events, quiet=args.quiet)
    if args.save_settings and not status and (fitted := _as_fitted(recipe, args)) != recipe:
        save_recipe(fitted, args.save_settings)
        if not args.quiet:
            print(f"Added what was found in the image to {args.save_settings}")
    return status


def _calibrated(recipe: Recipe, args: argparse.Namespace) -> Recipe:
    from ..pipeline._calibration_file import check_target
    from ..pipeline._comparable import calibrate_files
    from ..pipeline.destinations import survey_inputs

    if args.calibration or not args.inputs:
        raise UsageError(
            "--save-calibration makes a calibration from the inputs. Name those, and no "
            "--calibration."
        )
    check_target(path := args.save_calibration)
    calibration, count = calibrate_files(
        survey_inputs(args.inputs, recipe, args.output).paths, recipe
    )
    if path.exists() and not args.overwrite and not calibration.is_saved_in(path):
        raise ValueError(
            f"{path} holds another calibration. Choose another name, or use --overwrite."
        )
    calibration.save(path)
    if not args.quiet:
        print(f"Saved the calibration of {count} image{'s' * (count > 1)} to {path}")
    return replace(recipe, calibration=path)


def _as_fitted(recipe: Recipe, args: argparse.Namespace) -> Recipe:
    """With what the outputs say was found: one file's fitted optics, and a tau's noise model."""
    from ..pipeline._prepare import with_fitted, with_noise_model
    from ..pipeline.destinations import MARK, is_image_name
    from ..pipeline.provenance import batch_record, source_name

    output = Path(args.output or "")
    single, sources = is_image_name(output), [source_name(Path(one)) for one in args.inputs]
    files = [output] if single else sorted(output.rglob(f"*{MARK}*")) if args.output else []
    records = (batch_record(file) for file in files if file.exists())
    record = next(
        (one for one in records if one and (single or one["source"].startswith((*sources,)))), {}
    )
    if "brightness" in record and "C" not in recipe.only:
        cameras = [one["camera"] and Camera(**one["camera"]) for one in record["noise"]]
        recipe = with_noise_model(recipe, cameras, record["brightness"])
    optics = single and not recipe.calibration and record.get("fitted_optics")
    return with_fitted(recipe, optics) if optics and recipe.psf.kind == "optics" else recipe


def _check_replaceable(path: Path, recipes: list[Recipe], overwrite: bool) -> None:
    from ..pipeline.destinations import is_image_name
    from ..pipeline.settings_file import SettingsFileError, holds_recipe

    if is_image_name(path):
        raise SettingsFileError(f"{path} is an image. Save the settings to a .toml file.")
    if not overwrite and not any(holds_recipe(path, recipe) for recipe in recipes):
        raise SettingsFileError(f"{path} already exists. Choose another name, or use --overwrite.")


def _reclaim_inputs(args: argparse.Namespace) -> None:
    """In ``--psf psf.tif in.tif``, the flag has taken the inputs as well."""
    groups = args.psf or args.beads
    if groups and not args.inputs and args.output:
        groups[-1], args.inputs = groups[-1][:1], groups[-1][1:]


def _recipe(args: argparse.Namespace, base: Recipe) -> Recipe:
    names: tuple[str, ...] = (
        "plane_by_plane",
        "series",
        "mask",
        "dark",
        "flat",
        "dtype",
        "format",
        "memory",
    )
    names += ("calibration", "comparable")
    given = {name: getattr(args, name) for name in names if getattr(args, name) is not None}
    if args.only is not None:
        given["only"] = _indices(args.only)
    stated = flags.given_settings(args)
    if "alignment" in stated:
        stated["alignment"] = given_alignment(stated["alignment"])
    # Either of these takes the place of the other in a settings file.
    undone = {"tau": "auto"} if "strength" in stated else {"strength": 1} if "tau" in stated else {}
    settings = Settings.from_mapping({**vars(base.settings), **undone, **stated})
    return replace(base, settings=settings, psf=_psf_source(args, base.psf), **given)


def _indices(value: Any) -> dict[str, int]:
    pairs = [str(item).partition("=") for item in (value if isinstance(value, tuple) else [value])]
    if not all(index.isdecimal() for _, _, index in pairs):
        raise UsageError("--only takes an axis and an index from 0, as in T=0,C=1.")
    return {axis: int(index) for axis, _, index in pairs}


def _psf_source(args: argparse.Namespace, base: PsfSource) -> PsfSource:
    files = tuple(name for group in args.psf or args.beads or () for name in group)
    optics = flags.given_optics(args)
    beads = flags.given_for_beads(args)
    fitting = beads.get("fit_beads", base.fit_beads) and not (args.psf or args.no_psf)
    # The geometry of a stage scan is the image's, and goes with any PSF.
    lens = [own for one in optics if (own := {k: v for k, v in one.items() if k not in STAGE})]
    stage = [{k: v for k, v in one.items() if k in STAGE} for one in base.optics[:1]]
    if lens and (files or args.no_psf) and not fitting:
        raise UsageError(
            f"{flags.flag_name(next(iter(lens[0])))} is for a PSF computed from the optics. "
            "Leave it out, or leave out --psf, --beads and --no-psf."
        )
    if not fitting:
        _check_heeded(lens, base)
    source = base
    if args.no_psf or (files == ("none",) and not Path("none").exists()):
        source = PsfSource("none")
    elif files:
        kind = "file" if args.psf else "beads"
        source = PsfSource(kind, files, prepare=base.prepare, plane=base.plane)
        if kind == base.kind == "beads":
            source = replace(base, files=source.files, voxel_size_um=None, leave_out=())
    if any(stage) and not source.optics:
        source = replace(source, optics=tuple(stage))
    given = {
        "prepare": args.prepare_psf,
        "plane": args.psf_plane,
        "voxel_size_um": args.psf_voxel_size,
        "optics": _merged(list(source.optics), optics) if optics else None,
        **beads,
    }
    return replace(source, **{name: value for name, value in given.items() if value is not None})


def _check_heeded(optics: list[dict[str, Any]], saved: PsfSource) -> None:
    """Refuse a flag that would drop the PSF of a settings file, or do nothing."""
    if optics and saved.kind != "optics":
        raise UsageError(
            f"{flags.flag_name(next(iter(optics[0])))} is for a PSF computed from the optics, but "
            f'the settings file has source = "{saved.kind}". Leave it out, or edit the file.'
        )
    unused = [name for one in optics for name in one if name not in WIDTHS]
    for one in saved.optics if unused and "model" not in unused else ():
        if set(WIDTHS) & set(one) and one.get("model", "gaussian") == "gaussian":
            raise UsageError(
                f"{flags.flag_name(unused[0])} does not affect the Gaussian PSF of the settings "
                "file. Leave it out, or give --model too."
            )


def _merged(saved: list[Any], given: list[dict[str, Any]]) -> tuple[dict[str, Any], ...]:
    """The optics of a settings file with those of the flags laid over them, channel by channel."""
    from ..pipeline.psfs import for_channels

    channels = max(len(saved), len(given))
    pairs = (for_channels("sets of optics", sets or [{}], channels) for sets in (saved, given))
    return tuple({**old, **new} for old, new in zip(*pairs, strict=True))
