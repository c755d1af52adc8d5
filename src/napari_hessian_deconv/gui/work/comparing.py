"""The task behind Compare: solves the frame on show with several methods, one after another."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np

from ...pipeline._job import Job
from ...pipeline.memory import format_bytes, free_memory
from .cache import Cache
from .methods import METHODS, strength_text
from .planned import Planned
from .request import Request
from .solving import Finished, finished, tune_job, watch
from .updates import Picture, Step
from .workers import CancelToken, Messages, Throttle

INPUT = "input"


@dataclass(frozen=True, eq=False)
class PanelUpdate:
    """A whole frame for one panel: the input, a blank, an iterate, or the `made` result."""

    slot: str
    key: Hashable
    picture: Picture
    title: str
    made: Finished | None = None


def fill(
    cache: Cache, requests: Mapping[str, Request], blank: tuple[str, ...], token: CancelToken
) -> Messages:
    """Empty the `blank` panels, and then solve the frame on show for each request."""
    for number, (method, request) in enumerate(requests.items()):
        planned = cache.plan(request, token)
        job, name, key = planned.job(request.frame), METHODS[method], request.frame_key
        if number == 0 and blank:
            yield from _blank_frames(planned, job, blank)
        yield from tune_job(cache, request, request.shown_channels, job, token)
        title, throttle = f"{name}, {strength_text(method, job.tunings[0])}", Throttle(token, 0.25)
        span = number / len(requests), (number + 1) / len(requests)
        for progress in watch(job, name, token, span):
            if isinstance(progress, Step):
                yield progress
            elif throttle.due:
                with throttle:
                    picture = planned.pictures(job.image(), request.frame)[0]
                yield PanelUpdate(method, key, picture, title)
        result = job.result()
        made = finished(planned, cache.recipe(request, token), job, result, [])
        yield PanelUpdate(
            method, key, planned.pictures(result.image, request.frame)[0], title, made
        )


def _blank_frames(planned: Planned, job: Job, slots: tuple[str, ...]) -> Messages:
    if (needed := len(slots) * job.nbytes) > free_memory() / 2:
        raise ValueError(
            f"The panels would take {format_bytes(needed)} of memory, which is too much. "
            "Use the live preview, and switch between the methods."
        )
    corner = planned.request.frame
    index = tuple(
        slice(corner[axis], corner[axis] + 1) if axis in corner else slice(None)
        for axis in planned.axes
    )
    observed = np.asarray(planned.recording.outward(planned.recording.image)[index], np.float32)
    shape = [
        n * planned.zoom.get(axis, 1) for axis, n in zip(planned.axes, observed.shape, strict=True)
    ]
    darkest = observed[np.isfinite(observed)].min(initial=np.finfo(np.float32).max)
    # Layers are added from the bottom of the list, and the grid is filled from its top.
    for slot in reversed(slots[1:]):
        blank = planned.pictures(np.full(shape, darkest, np.float32), corner)[0]
        yield PanelUpdate(slot, None, blank, f"{METHODS[slot]}, waiting its turn")
    yield PanelUpdate(
        INPUT, None, Picture(planned.pictures(observed, corner)[0].data, corner), "Input"
    )


# Released names.
Frame = PanelUpdate
