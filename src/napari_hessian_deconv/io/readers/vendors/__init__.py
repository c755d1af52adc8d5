"""The formats of microscopes and their software. Each has one module here, and one row below."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from ...image import ReadError
from ..source import Source
from . import _hdf5, _metamorph, czi, deltavision, ics, imaris, lif, nd2, olympus


@dataclass(frozen=True)
class Format:
    name: str
    suffixes: tuple[str, ...]
    library: str | None
    """The optional package that reads it, which is imported only when a file is opened."""
    opener: Callable[[Path], AbstractContextManager[Source]]
    signature: bytes | None = None
    """How its files begin, where that is peculiar to the format."""
    caveat: str = ""
    """What to do where installing the extra leaves the library out."""

    def open(self, path: Path) -> AbstractContextManager[Source]:
        if self.library and find_spec(self.library) is None:
            raise ReadError(
                f"{self.name} files need the package {self.library}. "
                f'{self.caveat}Run: pip install "napari-hessian-deconv[formats]"'
            )
        return self.opener(path)


_NO_CZI_WHEEL = (
    "It has no wheel for Python 3.14 or for an Intel Mac. There, build it with a C++ compiler "
    "(pip install pylibCZIrw), or export an OME-TIFF from ZEN. Anywhere else, it is an extra. "
)
FORMATS = (
    Format("CZI", (".czi",), "pylibCZIrw", czi.open_czi, b"ZISRAWFILE", _NO_CZI_WHEEL),
    Format("ND2", (".nd2",), "nd2", nd2.open_nd2, b"\xda\xce\xbe\x0a"),
    Format("LIF", (".lif",), "liffile", lif.open_lif),
    Format("DeltaVision", deltavision.SUFFIXES, "mrc", deltavision.open_deltavision),
    Format("Imaris", (".ims",), "h5py", imaris.open_imaris),
    Format("Olympus", (".oib", ".oif"), "oiffile", olympus.open_olympus),
    Format("ICS", ics.SUFFIXES, None, ics.open_ics),
    Format("MetaMorph", (".nd",), None, _metamorph.open_nd),
    Format("HDF5", (".h5", ".hdf5", ".hdf"), "h5py", _hdf5.open_hdf5),
)
BARE_PIXELS = (".ids", ".dv", ".r3d")
"""The files that begin with plain numbers, and so may look like those of any other format."""


def format_of(path: Path, start: bytes) -> Format | None:
    """The format of a file that begins with `start`."""
    signed = [one for one in FORMATS if one.signature and start.startswith(one.signature)]
    named = [one for one in FORMATS if path.suffix.lower() in one.suffixes]
    return next(iter(signed + named), None)
