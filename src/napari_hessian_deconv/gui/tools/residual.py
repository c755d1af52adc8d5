"""What a result leaves unexplained, as a layer with a verdict."""

from __future__ import annotations

import math
from functools import partial

from ...optics.residual import judge_residual
from ..layers import view
from ..session import Session
from ..work._weighing import strength_doubt
from ..work.cache import Cache
from ..work.region_solve import RegionSolve, shown_tunings, whole_or_view
from ..work.regions import Box, within
from ..work.request import Request
from ..work.updates import Note, Picture, Step
from ..work.workers import CancelToken, Messages
from ._evidence import on_show
from .runs import Runs


def show_residual(session: Session, runs: Runs) -> None:
    """Of the current result, at the time point and channel on show."""
    viewer, result = session.viewer, runs.required()
    number, request = on_show(session, result)
    look = result.inputs.looks[number]
    box = view.visible_box(viewer, result.inputs.image[0], request.source)
    name = f"{result.layers[number].name} residual"

    def show(picture: Picture) -> None:
        reach = max(map(abs, picture.limits))
        style = {"colormap": "gray", "gamma": 1, "blending": "translucent"}
        viewer.layers.append(
            look.layer(picture, name, "residual", contrast_limits=(-reach, reach), **style)
        )

    session.activity.start("Residual", partial(_residual, session.cache, request, box), show)


def _residual(cache: Cache, request: Request, box: Box | None, token: CancelToken) -> Messages:
    """Solve the frame again, since the light from outside the field is not part of a result."""
    planned = cache.plan(request, token)
    tiled = planned.job(request.frame).tiling.count > 1
    region = whole_or_view(planned, box, 0 if tiled else math.inf)
    solve = RegionSolve(planned, region, shown_tunings(cache, request, token), token)
    for fraction in solve:
        yield Step("Residual", fraction)
    index = within(region.shown, region.solved)
    verdicts = [
        judge_residual(
            part.pixels[index],
            run.predicted()[index],
            tuning.noise,
            None if part.mask is None else part.mask[index],
        )
        for part, run, tuning in zip(solve.parts, solve.runs, solve.tunings, strict=True)
    ]
    picture = planned.picture([verdict.residual for verdict in verdicts], region.shown)
    yield Picture(picture.data, picture.corner)
    worst = min(verdicts, key=lambda verdict: verdict.looks_like_noise)
    # Too little smoothing leaves a residual like noise too, so that is tested apart.
    doubt = strength_doubt(cache, request, token) if worst.looks_like_noise else None
    if doubt is not None and doubt.kind == "strength-low":
        yield Note(f"The residual looks like noise, but so does an overfit's. {doubt}", "warning")
    else:
        yield Note(worst.text, "info" if worst.looks_like_noise else "warning")
