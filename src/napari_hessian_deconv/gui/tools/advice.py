"""What the dock has to tell of the current image and its result, for as long as they are there."""

from __future__ import annotations

from ..._estimate.doubts import SWAPPED
from ..._spec.result import LEVELS, Notice, as_notice, assumed
from ...pipeline._record_words import in_words
from ..session import Session
from ..work.solving import Finished

_OF_THE_PSF = ("psf-computed", "psf-kept", "axial-scale")


def notices(session: Session, result: Finished | None, previewed: list[Notice]) -> list[Notice]:
    """The doubtful ones first. What was merely done to the PSF is told in its own fold."""
    source, findings = session.selection.source, session.findings
    if source is None:
        return []
    said = list(findings.notices) if findings else []
    if SWAPPED in said:  # Every other doubt follows from that one.
        return [SWAPPED]
    if result is not None:
        told = {notice.kind for notice in result.notices}
        said = [one for one in said if one.kind not in told]
        said += [one for one in result.notices if one.kind not in _OF_THE_PSF]
    elif (tuning := session.known(searched=False)) is not None:
        of_tuning = list(map(as_notice, tuning.notices))
        if source.channel_count > 1:
            of_tuning = [one.about(source.channel_label(session.channel)) for one in of_tuning]
        said += of_tuning + previewed
    said = [*_carried_over(session), *said]
    return sorted(dict.fromkeys(said), key=lambda notice: -LEVELS.index(notice.level))


def _carried_over(session: Session) -> list[Notice]:
    findings, form = session.findings, session.form
    if findings is None or findings.model is None or findings.model.optics is None:
        return []
    carried = form.carried_over(session.source.metadata, session.channel)
    used = {name: carried[name] for name in findings.model.optics.used() if name in carried}
    if "model" in carried:
        used = {"model": carried["model"], **used}
    listed = ", ".join(in_words(name, value) for name, value in used.items())
    text = f"These were typed for an earlier image, and are taken for this one too: {listed}."
    return [assumed("optics-carried-over", text)] if used else []
