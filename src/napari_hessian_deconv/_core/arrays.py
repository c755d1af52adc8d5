"""Arrays of any array-API library, and their real FFTs.

NumPy arrays go through the kernels or SciPy's threaded transforms, which keep single precision.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from scipy import fft

from .threads import thread_count

Array = Any


def on_cpu(x: Array) -> bool:
    """Whether the kernels can take it."""
    return isinstance(x, np.ndarray | np.generic)


def namespace(x: Array) -> Any:
    if on_cpu(x):
        return np
    from array_api_compat import array_namespace

    return array_namespace(x)


def like(values: Any, x: Array) -> Array:
    """The values in the library, and on the device, of `x`."""
    if on_cpu(values) and not on_cpu(x):  # PyTorch takes no view that is reversed or read-only.
        values = np.array(values, order="C")
    return namespace(x).asarray(values, device=x.device)


def on_host(x: Array) -> np.ndarray:
    """As a NumPy array, which is a copy if it lay on another device."""
    if on_cpu(x):
        return x
    return x.cpu().numpy() if hasattr(x, "cpu") else np.from_dlpack(x)


def zeros(shape: Sequence[int], x: Array) -> Array:
    return namespace(x).zeros(tuple(shape), dtype=x.dtype, device=x.device)


def moved(thing: Any, convert: Callable[[np.ndarray], Array]) -> Any:
    """A problem, an operator or any other dataclass, with its NumPy arrays converted."""
    if isinstance(thing, np.ndarray):
        return convert(thing)
    if isinstance(thing, tuple):
        return tuple(moved(one, convert) for one in thing)
    if is_dataclass(thing) and not isinstance(thing, type):
        return replace(
            thing, **{one.name: moved(getattr(thing, one.name), convert) for one in fields(thing)}
        )
    return thing


def along(axis: int, part: slice) -> tuple[Any, ...]:
    """An index for one axis, which is counted from the end."""
    return (..., part, *[slice(None)] * (-1 - axis))


def positive(x: Array) -> Array:
    """Raises what is negative to zero, in place."""
    if on_cpu(x):
        return np.maximum(x, 0, out=x)
    x *= namespace(x).astype(x > 0, x.dtype)
    return x


def squared_sum(x: Array) -> Array:
    """It stays on the device until `numbers` fetches it."""
    return namespace(x).sum(x * x)


def numbers(sums: Sequence[Array]) -> list[float]:
    """All at once, since a device has to finish its work for each transfer."""
    return on_host(namespace(sums[0]).stack(list(sums))).tolist()


def spectral_sum(values: Array, shape: Sequence[int]) -> Array:
    """The mean over the whole spectrum of an image of this shape, from `forward`'s half of it."""
    xp = namespace(values)
    once = xp.sum(values[..., 0]) + xp.sum(values[..., -1]) * (1 - shape[-1] % 2)
    return (2 * xp.sum(values) - once) / math.prod(shape)


def squared_size(spectrum: Array) -> Array:
    xp = namespace(spectrum)
    return xp.real(spectrum) ** 2 + xp.imag(spectrum) ** 2


def transform(
    kind: str, x: Array, axis: int, size: int | None = None, *, spent: bool = True
) -> Array:
    """The `kind` of FFT along one axis. It may overwrite an `x` that is `spent`."""
    if not on_cpu(x):
        return getattr(namespace(x).fft, kind)(x, n=size, axis=axis)
    if kind in ("fft", "ifft") and axis == -x.ndim and size in (None, len(x)):
        x = x if spent and x.flags.carray and np.iscomplexobj(x) else np.add(x, 0j, order="C")
        return _kernels().along_first_axis(x, inverse=kind == "ifft")
    return getattr(fft, kind)(x, size, axis, overwrite_x=spent)


def _kernels() -> Any:
    """Loaded late, as the optics import this module and need not wait for numba."""
    from .cpu import fourier

    return fourier


def forward(x: Array) -> Array:
    if not on_cpu(x):
        return namespace(x).fft.rfftn(x)
    if x.dtype != np.float32 or x.ndim < 2:
        return fft.rfftn(x, workers=thread_count(x.size))
    return _kernels().forward_into(x, np.empty((*x.shape[:-1], x.shape[-1] // 2 + 1), np.complex64))


def inverse(spectrum: Array, shape: tuple[int, ...]) -> Array:
    """The inverse of `forward`. It may overwrite `spectrum`, which saves `irfftn`'s copy."""
    if not on_cpu(spectrum):
        return namespace(spectrum).fft.irfftn(spectrum, s=shape, axes=tuple(range(len(shape))))
    if spectrum.dtype != np.complex64 or spectrum.ndim < 2:
        return fft.irfftn(spectrum, shape, workers=thread_count(math.prod(shape)))
    return _kernels().inverse_into(
        np.require(spectrum, None, ["C", "A", "W"]), np.empty(shape, np.float32)
    )


def filtered(x: Array, response: Array) -> Array:
    spectrum = forward(x)
    spectrum *= response
    return inverse(spectrum, x.shape)


def transfer_function(kernel: Array, shape: tuple[int, ...]) -> Array:
    """The spectrum of a kernel whose origin is at `kernel.shape // 2`, wrapped onto a grid.

    Each axis grows to the grid's size only when its turn comes, so a small kernel is quick.
    """
    xp = namespace(kernel)
    spectrum = xp.astype(kernel, xp.float32)
    for axis in range(-1, -1 - kernel.ndim, -1):
        size, extent, sizes = shape[axis], kernel.shape[axis], list(spectrum.shape)
        sizes[axis] = size
        placed, at = zeros(sizes, spectrum), 0
        while at < extent:
            to = (at - extent // 2) % size
            run = min(extent - at, size - to)
            placed[along(axis, slice(to, to + run))] += spectrum[along(axis, slice(at, at + run))]
            at += run
        with fft.set_workers(thread_count(math.prod(sizes))):
            spectrum = transform("rfft" if axis == -1 else "fft", placed, axis)
    return spectrum


def frequencies(shape: tuple[int, ...]) -> list[np.ndarray]:
    """Each axis's frequencies in cycles per voxel, ready to broadcast over a spectrum."""
    each = [*(fft.fftfreq(size) for size in shape[:-1]), fft.rfftfreq(shape[-1])]
    return list(np.meshgrid(*each, indexing="ij", sparse=True))


def fade(distance: np.ndarray, begin: float, end: float) -> np.ndarray:
    """1 up to `begin` and 0 from `end` on, with half a cosine between."""
    return np.cos(np.pi / 2 * np.clip((np.abs(distance) - begin) / (end - begin), 0, 1)) ** 2


def window(shape: Sequence[int], begins: Any, ends: Any) -> np.ndarray:
    """A `fade` along each axis, by the distance from the middle of an array."""
    lines = [
        fade(np.arange(size) - (size - 1) / 2, begin, end)
        for size, begin, end in np.broadcast(shape, begins, ends)
    ]
    return reduce(np.multiply.outer, lines).astype(np.float32)


def taper(shape: Sequence[int], widths: Any) -> np.ndarray:
    """Fades the outer voxels, whose cut edge would leak into all frequencies."""
    ends = np.add(shape, 1) / 2
    return window(shape, ends - widths - 1, ends)
