"""The entry point: picks a subcommand, and turns any failure into one line."""

from __future__ import annotations

import difflib
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from .._version import __version__
from ..pipeline.messages import one_line
from . import _colours, demo, info, psf, restore, simulation
from .flags import Parser, UsageError


def build_parser() -> Parser:
    parser = Parser(
        prog="hessian-deconv",
        description="Deconvolve 2-D and 3-D microscopy images with Hessian regularization.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (restore, psf, _colours, info, simulation, demo):
        module.add_commands(commands)
    for command in commands.choices.values():
        command.set_defaults(parser=command)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0, or 1 if something failed, 2 for a bad command line and 130 if interrupted."""
    for stream in (sys.stdout, sys.stderr):
        # A console that cannot show "µm" or a file's name is no reason to fail.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return _run(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt:
        print("Interrupted. Run the same command again to go on.", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if os.environ.get("HESSIAN_DECONV_TRACEBACK"):
            raise
        print(f"error: {one_line(error)}", file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1


def _run(argv: Sequence[str] | None) -> int:
    args, unknown = build_parser().parse_known_args(argv)
    if unknown:
        word = unknown[0].split("=")[0]
        close = difflib.get_close_matches(word, args.parser._option_string_actions, n=1)
        args.parser.error(f"Unknown argument {word}" + (f" (is it {close[0]}?)" if close else ""))
    return int(args.run(args))


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)
