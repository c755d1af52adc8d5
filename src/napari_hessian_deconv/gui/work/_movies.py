"""The task behind the comparison of a movie that is restored frame by frame and as a whole."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ...pipeline._movie import strength_along_time
from ...pipeline.memory import format_bytes, free_memory
from .cache import Cache
from .comparing import INPUT, PanelUpdate
from .request import Request
from .solving import finished, tune_job, watch
from .updates import Picture, Step
from .workers import CancelToken, Messages

ALONE = "alone"


def movie_place(request: Request) -> dict[str, int]:
    """The position and the channel on show."""
    return {axis: index for axis, index in request.frame.items() if axis != "T"}


def _name(slot: str) -> str:
    return "Frame by frame" if slot == ALONE else "As a whole"


def fill(
    cache: Cache, requests: Mapping[str, Request], blank: bool, token: CancelToken
) -> Messages:
    """Solve every time point of the channel on show for each request, after `blank` panels."""
    for number, (slot, request) in enumerate(requests.items()):
        planned, place = cache.plan(request, token), movie_place(request)
        job, title = planned.job(place), _name(slot)
        if (needed := 3 * job.nbytes) > free_memory() / 2:
            raise ValueError(
                f"The movies would take {format_bytes(needed)} of memory, which is too much. "
                "Use the live preview, or a shorter movie."
            )
        if blank and not number:
            index = tuple(
                slice(place[axis], place[axis] + 1) if axis in place else slice(None)
                for axis in planned.axes
            )
            recording = planned.recording
            observed = np.asarray(recording.outward(recording.image)[index], np.float32)
            for one in reversed(list(requests)):
                empty = planned.pictures(np.zeros(job.image().shape, np.float32), place)[0]
                yield PanelUpdate(one, None, empty, f"{_name(one)}, waiting its turn")
            shown = Picture(planned.pictures(observed, place)[0].data, place)
            yield PanelUpdate(INPUT, None, shown, "Input")
        yield from tune_job(cache, request, request.shown_channels, job, token)
        span = number / len(requests), (number + 1) / len(requests)
        yield from (one for one in watch(job, title, token, span) if isinstance(one, Step))
        result = job.result()
        made = finished(planned, cache.recipe(request, token), job, result, [])
        if slot != ALONE:
            title += f", {strength_along_time(planned.settings, job.tunings[0]):.2g} along time"
        picture = planned.pictures(result.image, place)[0]
        yield PanelUpdate(slot, request.run_key, picture, title, made)
