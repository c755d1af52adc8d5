"""Signs that an image has been deconvolved already, in a program's notes or in a name."""

from __future__ import annotations

import re
from typing import Any

from ..._spec.result import Notice, doubtful

RESTORED_BEFORE = doubtful(
    "restored-before", "This image has been deconvolved already. Restore the original instead."
)
_REMEDY = "Restore the original instead."
_HUYGENS = "cmle|qmle|gmle|ictm"
# Words for what was not done, or is yet to be done.
_NOT_YET = re.compile(
    r"(?<![a-z])(not?|non|un|pre|before|for|to be|to|without)[ _-]*decon[a-z]*"
    r"|decon[a-z]*\W+(off|no|none|false)\b",
    re.IGNORECASE,
)
_NOTES = {
    "DECON3D": "softWoRx",
    "DeconvolutionApplication": "ZEN",
    rf"(?i)(?<![a-z])({_HUYGENS})(?![a-z])": "Huygens",
    r"(?i)deconvol(ved|ution)\b": None,
}
# What each program adds to the name of its result. Fiji and exports keep it.
_NAMES = {
    r"_D3D(?![a-z])": "softWoRx",
    rf"(?i)_({_HUYGENS})(?![a-z])|_hrm$": "Huygens",
    r"_(Lng|LVCC|SVCC)(?![A-Za-z])": "LAS X",
    r" - Deconvolved": "NIS-Elements",
    r"-Deconvolution(-\d| \(|$)": "ZEN",
    r"(?i)deconvolved|[ _-]decon(v|volution)?(_ch\d+)?$|_restored$": "a program",
}


def deconvolved_by(program: str) -> Notice:
    text = f"The file says that {program} has deconvolved this image already. {_REMEDY}"
    return doubtful("processed", text)


def in_notes(notes: Any, program: str) -> tuple[Notice, ...]:
    """A warning if a history or a description, which `program` keeps, tells of deconvolution."""
    text = _NOT_YET.sub("", str(notes))
    found = (deconvolved_by(own or program) for key, own in _NOTES.items() if re.search(key, text))
    return tuple(found)[:1]


def in_names(*names: str) -> tuple[Notice, ...]:
    """A warning if a file or a series has the name of a result."""
    found = (
        doubtful("processed", f"By its name, {who} has deconvolved this image already. {_REMEDY}")
        for ending, who in _NAMES.items()
        if any(re.search(ending, _NOT_YET.sub("", name)) for name in names)
    )
    return tuple(found)[:1]
