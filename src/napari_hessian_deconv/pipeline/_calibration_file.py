"""A calibration as a JSON file. Loading one builds only the records that are listed here."""

from __future__ import annotations

import base64
import json
import math
import os
import zlib
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from .._estimate.faults.borders import Padding
from .._estimate.faults.correction import Faults
from .._estimate.faults.finding import ChannelFaults
from .._estimate.faults.limits import NoiseCurve, Sharpness, SpikeTest
from .._spec.colours import Alignment
from .._spec.result import Noise, Notice, Tuning
from .._spec.settings import Camera, Settings
from .._version import __version__
from ..io.writers._files import extended, reachable, write_whole
from ..optics._fit.fit import Fit
from ..optics.microscope import Optics

T = TypeVar("T")
FORMAT, VERSION = "napari-hessian-deconv calibration", 1
# The file names each record by its key here, so these keys are part of the format.
_RECORDS: dict[str, Any] = {
    "settings": Settings,
    "tuning": Tuning,
    "noise": Noise,
    "camera": Camera,
    "fit": Fit,
    "optics": Optics,
    "channel faults": ChannelFaults,
    "faults": Faults,
    "noise curve": NoiseCurve,
    "spike test": SpikeTest,
    "sharpness": Sharpness,
    "padding": Padding,
    "alignment": Alignment,
}
_NAMES = {record: name for name, record in _RECORDS.items()}
_ARRAY_TYPES = ("|b1", "<f4", "<f8")


def plain(value: Any) -> Any:
    """What strict JSON can hold. Anything else is an object that says what it `is`."""
    if isinstance(value, Notice):
        return {"is": "notice", "text": str(value), "kind": value.kind, "level": value.level}
    if type(value) in _NAMES:
        names = [spec.name for spec in fields(value)] if is_dataclass(value) else value._fields
        return {"is": _NAMES[type(value)], **{name: plain(getattr(value, name)) for name in names}}
    if isinstance(value, np.ndarray):
        packed = base64.b64encode(zlib.compress(value.tobytes())).decode()
        return {"is": "array", "type": value.dtype.str, "shape": value.shape, "zlib_base64": packed}
    if isinstance(value, dict):
        return {name: plain(one) for name, one in value.items()}
    if isinstance(value, tuple | list):
        return list(map(plain, value))
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return {"is": "number", "value": str(value)}
    return value


def rebuilt(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(rebuilt, value))
    if not isinstance(value, dict):
        return value
    parts = {name: rebuilt(one) for name, one in value.items()}
    match parts.pop("is", None):
        case None:
            return parts
        case "notice":
            return Notice(**parts)
        case "number":
            return float(parts["value"])
        case "array" if parts["type"] in _ARRAY_TYPES:
            packed = zlib.decompress(base64.b64decode(parts["zlib_base64"]))
            return np.frombuffer(packed, parts["type"]).reshape(parts["shape"])
        case name:
            return _RECORDS[name](**parts)


def check_target(path: Path) -> None:
    """Refuse to replace a file that is no calibration."""
    if reachable(path).exists():
        try:
            _document(path)
        except ValueError:
            raise ValueError(
                f"{path} exists, and is no calibration. Choose another name."
            ) from None


def write(content: dict[str, Any], path: str | os.PathLike[str]) -> None:
    check_target(path := Path(path))
    document = {"format": FORMAT, "version": VERSION, "software": __version__, **plain(content)}
    extended(path.parent).mkdir(parents=True, exist_ok=True)
    write_whole(path, json.dumps(document, indent=1, allow_nan=False).encode())


def _document(path: Path) -> dict[str, Any]:
    try:
        document = json.loads(reachable(path).read_bytes())
    except OSError as error:
        raise ValueError(
            f"The calibration {path} cannot be read: {error.strerror}. Check its name."
        ) from None
    except ValueError:
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(
            f"{path} is no calibration, or is cut short. Give a file that Calibration.save or "
            "--save-calibration wrote."
        )
    return document


def read(path: str | os.PathLike[str], build: Callable[[dict[str, Any]], T]) -> T:
    document = _document(path := Path(path))
    if document.get("version") != VERSION:
        raise ValueError(
            f"{path} is a calibration of a later release. Update napari-hessian-deconv."
        )
    try:
        return build(rebuilt(document))
    except (AttributeError, KeyError, TypeError, ValueError, zlib.error) as error:
        raise ValueError(
            f"The calibration {path} is damaged ({error}). Calibrate again."
        ) from error
