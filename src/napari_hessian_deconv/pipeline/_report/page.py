"""The HTML of a report. All text passes through `escape`, and the page may load nothing."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from pathlib import Path

from ..._spec.result import Notice
from ...io.record import KEY, printable
from ...io.writers._files import extended, write_whole
from .._evidence.weighing import in_words
from .._record_words import RICHARDSON_LUCY, sentences
from .methods import Paragraph, alike
from .pictures import REAL, UNSURE, Limits, Projections, figure
from .sheet import ChannelSheet, Sheet

_MARK = f'<meta name="generator" content="{KEY}">'
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = f"""
body {{ font: 15px/1.5 system-ui, sans-serif; color: #1d2329; background: #fff;
  max-width: 980px; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }}
h1 {{ font-size: 1.6em; margin-bottom: 0 }} h2 {{ font-size: 1.2em; margin: 1.5em 0 .4em }}
h3 {{ font-size: 1em; margin: .8em 0 .3em }} p, ul, ol {{ margin: .4em 0 }}
.row {{ display: grid; grid-template-columns: 1fr 1fr; gap: 8px 14px; align-items: start }}
.thumbs {{ grid-template-columns: 1fr 1fr 1.7fr }}
figure {{ margin: 0; break-inside: avoid }} figcaption, .small {{
  font-size: .86em; color: #55606b }}
.picture {{ position: relative; background: #000; print-color-adjust: exact }}
.picture img {{ position: absolute; width: 100%; height: 100%; image-rendering: pixelated }}
.bar {{ position: absolute; right: 8px; bottom: 6px; height: 4px; background: #fff;
  box-shadow: 0 0 2px #000 }}
.bar b {{ position: absolute; right: 0; bottom: 4px; color: #fff; font-size: 12px;
  white-space: nowrap; text-shadow: 0 0 3px #000, 0 0 3px #000 }}
table {{ border-collapse: collapse; width: 100% }} .thumbs table {{ font-size: .9em }}
th, td {{ text-align: left; vertical-align: top; padding: 3px 12px 3px 0;
  border-bottom: 1px solid #dde1e5 }}
th {{ font-weight: 600; white-space: nowrap; width: 1% }}
section {{ border-top: 1px solid #b9c0c7; margin-top: 1em; break-inside: avoid }}
.doubtful {{ background: #fff4d6; border-left: 4px solid #d99a00; padding: .3em .7em }}
.methods {{ background: #f3f5f7; padding: .6em 1em }} summary {{ cursor: pointer }}
.real {{ border-bottom: 3px solid rgb{REAL} }} .unsure {{ border-bottom: 3px solid rgb{UNSURE} }}
"""


def check_report(path: Path, *, overwrite: bool) -> None:
    """An earlier report is replaced, and any other file only with `overwrite`."""
    if path.suffix.lower() not in (".html", ".htm") or extended(path).is_dir():
        raise ValueError(
            f"The report is one HTML file, which {path} is not. End its name in .html."
        )
    folder = next(one for one in path.absolute().parents if extended(one).exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ValueError(f"The report cannot be written in {folder}. Choose another folder.")
    if extended(path).exists() and not overwrite:
        with extended(path).open("rb") as file:
            if _MARK.encode() not in file.read(1000):
                raise ValueError(
                    f"{path} exists, and is not a report. Choose another name, or overwrite it."
                )


def write_report(path: Path, sheets: Sequence[Sheet]) -> None:
    single = len(sheets) == 1
    title = f"Deconvolution of {sheets[0].name if single else f'{len(sheets)} images'}"
    body = "\n".join(_of_a_result(sheets[0]) if single else _of_a_batch(sheets))
    page = (
        f'<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">{_MARK}\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"{_tag('title', title)}<style>{_STYLE}</style></head>\n"
        f"<body>{_tag('h1', title)}\n{body}\n</body></html>\n"
    )
    extended(path.parent).mkdir(parents=True, exist_ok=True)
    write_whole(path, printable(page))


def _tag(name: str, text: str, kind: str = "") -> str:
    opening = f'{name} class="{kind}"' if kind else name
    return f"<{opening}>{escape(text)}</{name}>"


def _list(texts: Iterable[str], name: str = "ul") -> str:
    return f"<{name}>{''.join(_tag('li', text) for text in texts)}</{name}>"


def _warnings(notices: Iterable[Notice]) -> str:
    return "".join(_tag("p", notice, "doubtful") for notice in notices)


def _of_a_result(sheet: Sheet) -> Iterator[str]:
    yield _tag("p", _origin(sheet), "small") + _warnings(sheet.doubts)
    for channel in sheet.channels:
        of = f": {channel.label}" if len(sheet.channels) > 1 else ""
        yield _tag("h2", f"Before and after{of}") + '<div class="row">'
        for plane in ("xy", "xz"):
            for when, views in (("Before", channel.before), ("After", channel.after)):
                if channel.before.xz or channel.after.xz or plane == "xy":
                    yield _picture(views, plane, when)
        yield "</div>" + _tag("h2", f"How sharp it is, and what is real{of}")
        yield f'<div class="row">{figure(channel.real, "What is real")}'
        yield f"<div>{_figures(sheet, channel)}"
        yield (
            '<p class="small">Two independent halves of the photons were restored apart. Detail in '
            '<span class="real">green</span> is in both, and well above their difference. Peaks in '
            '<span class="unsure">magenta</span> could be noise. The resolution is the period at '
            "which the Fourier ring correlation falls to 1/7. Neither can show the errors of a "
            "wrong PSF, which both halves share.</p>"
        )
        if channel.psf is not None:
            yield _tag("h3", f"The PSF: {channel.psf_width}") + '<div class="row">'
            for plane, view in (("xy", channel.psf.xy), ("xz", channel.psf.xz)):
                if view is not None:
                    yield figure(view, f"{plane}, gamma 0.5", (0, float(view.values.max())), 0.5)
            yield "</div>"
        yield "</div></div>"
    if sheet.channels:
        yield _tag("h2", "What was assumed or corrected") + _account(sheet)
        yield from _methods([sheet])
        record = {name: value for name, value in sheet.record.items() if name != "notices"}
        yield f"<details><summary>The result's record</summary>{_list(sentences(record))}</details>"


def _of_a_batch(sheets: Sequence[Sheet]) -> Iterator[str]:
    failed = sum(not sheet.record for sheet in sheets)
    doubtful = sum(bool(sheet.record and sheet.doubts) for sheet in sheets)
    shared = _shared_limits(sheets)
    yield _tag(
        "p",
        f"Restored: {len(sheets) - failed}. With warnings: {doubtful}. Failed: {failed}. "
        + "Those that need a look come first. " * bool(failed or doubtful)
        + (
            "The images share one calibration, and their pictures one contrast."
            if shared
            else "Each image has its own calibration and contrast, so do not compare intensities."
        ),
    )
    for sheet in sorted(sheets, key=lambda one: (bool(one.record), not one.doubts)):
        yield f"<section>{_tag('h3', sheet.name)}{_warnings(sheet.doubts)}"
        for number, channel in enumerate(sheet.channels):
            of = f", {channel.label}" if len(sheet.channels) > 1 else ""
            yield '<div class="row thumbs">'
            for when in ("before", "after"):
                views, limits = getattr(channel, when), shared.get((number, when))
                yield _picture(views, "xy", when.capitalize() + of, limits, brief=True)
            yield f"{_figures(sheet, channel)}</div>"
        if sheet.record:
            yield '<details class="small"><summary>What was assumed or corrected</summary>'
            yield f"{_tag('p', _origin(sheet))}{_account(sheet)}</details>"
        yield "</section>"
    yield from _methods(sheets)


def _shared_limits(sheets: Sequence[Sheet]) -> dict[tuple[int, str], Limits]:
    """For each channel, before and after; none unless all results have one calibration."""
    used = {sheet.record["input"].get("calibration") for sheet in sheets if sheet.channels}
    limits: dict[tuple[int, str], Limits] = {}
    for sheet in sheets if len(used) == 1 and all(used) else ():
        for number, channel in enumerate(sheet.channels):
            for when in ("before", "after"):
                own = getattr(channel, when).xy.limits
                other = limits.get((number, when), own)
                limits[number, when] = min(own[0], other[0]), max(own[1], other[1])
    return limits


def _picture(
    views: Projections, plane: str, when: str, limits: Limits | None = None, brief: bool = False
) -> str:
    if (view := getattr(views, plane)) is None:
        return "<div></div>"
    low, high = limits or views.xy.limits
    what = "" if brief else f", {plane}" + ", maximum projection" * (views.xz is not None)
    return figure(view, f"{when}{what}; {low:.4g} to {high:.4g}", (low, high))


def _origin(sheet: Sheet) -> str:
    parts = (
        sheet.output and f"The result is {sheet.output}.",
        sheet.shown and f"The pictures and figures are of {sheet.shown}, counted from 0.",
        sheet.channels and "Each picture names its contrast range, and has a gamma of 0.7.",
    )
    return " ".join(part for part in parts if isinstance(part, str) and part)


def _figures(sheet: Sheet, channel: ChannelSheet) -> str:
    before, after = (in_words(one, channel.after.xy.unit) for one in channel.resolutions)
    strength = f"τ {channel.tuning.tau:.3g}"
    if channel.method == RICHARDSON_LUCY:
        strength = f"{channel.tuning.max_iter or sheet.record.get('iterations')} iterations"
    if channel.factor is not None:
        strength = f"{channel.factor:.3g} × automatic, {strength}"
    kept = "not measurable" if channel.kept is None else f"{channel.kept:.1%}"
    rows = {
        "Resolution before": before,
        "Resolution after": after,
        "What is real": channel.peaks,
        "Light kept": f"{kept}, above a dark level of {channel.tuning.dark_level:.4g}",
        "Strength": strength,
    }
    cells = (f"<tr>{_tag('th', name)}{_tag('td', text)}</tr>" for name, text in rows.items())
    return f"<table>{''.join(cells)}</table>"


def _account(sheet: Sheet) -> str:
    parts = []
    for level, title in (("assumed", "Assumed"), ("done", "Found or corrected")):
        if said := [notice for notice in sheet.notices if notice.level == level]:
            parts.append(_tag("h3", title) + _list(said))
    return "".join(parts) or _tag("p", "Nothing was assumed, and nothing needed correcting.")


def _methods(sheets: Sequence[Sheet]) -> Iterator[str]:
    groups = alike(sheets)
    if groups:
        yield _tag("h2", "For the methods section")
    for group in groups:
        if len(groups) > 1:
            yield _tag("p", f"For {', '.join(sheet.name for sheet in group)}:", "small")
        paragraph = Paragraph(group)
        cited = (f"[{n}] {text}" for n, text in enumerate(paragraph.references, 1))
        references = "".join(_tag("p", text, "small") for text in cited)
        yield f'<div class="methods">{_tag("p", paragraph.text)}{references}</div>'
