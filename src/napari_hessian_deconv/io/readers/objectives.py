"""The words that files use for immersions and kinds of microscope."""

from __future__ import annotations

import re
from typing import Any

from ..._spec.result import assumed
from ...optics.media import IMMERSIONS
from ..image import Metadata
from ..units import positive

# In each table the first match counts. Silicone is also called an oil, and "w/" is "with".
_MEDIA = {
    r"\bsil": "silicone oil",
    r"(\b|\dx)gly": "glycerol",
    r"(\b|\dx)oil\b": "oil",
    r"water|(\b|\dx)(wi\b|w\b(?!/\s*[a-z]|/0\.1\d))": "water",
    r"\b(air|dry)\b": "air",
}
_MODALITIES = {
    r"(multi|two).?photon|nonlinear": "two-photon",
    r"spinning|nipkow": "spinning-disk",
    r"light.?sheet|\bspim\b": "light-sheet",
    r"confocal|swept.?field|laser.?scan|airy.?scan|arr(ay)?.?det|rescan|\bsted": "confocal",
    r"wide.?field": "widefield",
}
_TECHNIQUES = {
    r"airy.?scan|arr(ay)?.?det": "Airyscan",
    r"\bsted(?![a-z])": "STED",
    r"structured.?illum|\b(3d|i|lattice)?sim\b|apotome": "SIM",
    r"\b(sora|livesr|rcm|rescan)\b": "photon reassignment",
    r"lattice": "lattice light sheet",
    r"\btirf\b|totalinternal": "TIRF",
    r"\b(palm|storm)\b|singlemolecule": "localisation",
}
_TRANSMITTED = re.compile(
    r"transmi|bright.?field|dark.?field|phase.?contrast|dicontrast|hoffman|oblique"
    r"|polarizedlight|\b(dic|tl|phase)\b"
)


def immersion_index(text: Any) -> float | None:
    """The refractive index of the immersion that a text, such as an objective's name, mentions."""
    return IMMERSIONS.get(_first_match(_MEDIA, text) or "")


def lens(aperture: Any, *said: Any) -> Metadata:
    """The NA and the immersion, from indices, media and objectives' names, the surest first.

    An immersion that is impossible at that NA gives way to the next. So does an index of exactly 1,
    which programs fill in where they know none.
    """
    na = positive(aperture) or next(filter(None, map(aperture_in_name, said)), None)
    indices = [index for one in said if (index := positive(one) or immersion_index(one))]
    real = (positive(one) or immersion_index(one) or 0 for one in said if positive(one) != 1)
    index = next((one for one in real if one > (na or 0)), indices[0] if indices else None)
    notices = []
    if indices and index != indices[0]:
        text = f"The file's immersion index ({indices[0]:g}) does not suit its objective"
        notices.append(assumed("optics-ignored", f"{text}, so {index:g} was taken."))
    return Metadata(numerical_aperture=na, immersion_index=index, notices=tuple(notices))


def modality(text: Any) -> str | None:
    """The PSF model for an acquisition mode; None if there is none for it."""
    return _first_match(_MODALITIES, text)


def technique(text: Any) -> str | None:
    """The method that an acquisition mode names, if no PSF model describes it."""
    return _first_match(_TECHNIQUES, text)


def is_transmitted(text: Any) -> bool:
    """Whether a kind of illumination or contrast is one of transmitted light."""
    return bool(_TRANSMITTED.search(str(text).lower()))


def aperture_in_name(text: Any) -> float | None:
    """The numerical aperture in a name such as "Plan-Apochromat 63x/1.40 Oil"."""
    match = re.search(r"(?:x\s*/?|\bNA:?)\s*([01][.,]\d+)", str(text), re.IGNORECASE)
    return float(match[1].replace(",", ".")) if match else None


def _first_match(table: dict[str, str], text: Any) -> str | None:
    words = str(text).lower()
    return next((value for pattern, value in table.items() if re.search(pattern, words)), None)
