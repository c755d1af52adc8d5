"""Movies restored as a whole, against frame by frame.

The constants were chosen on these scenes with the seeds 1 to 6. The figures are of another seed.
"""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np

from napari_hessian_deconv import restore

from .instruments import cpu_ratio
from .movie_cases import CASES, Movie, filaments, filmed
from .report import Row

SEED = 22


def restored(movie: Movie, temporal: bool | str) -> np.ndarray:
    return restore(movie.counts, movie.psf, axes=movie.axes, temporal=temporal, threads=1).image


def gains() -> Iterator[Row]:
    for name, make in CASES.items():
        movie = make(np.random.default_rng(SEED))
        alone, whole = (np.mean((restored(movie, t) - movie.truth) ** 2) for t in (False, "auto"))
        least = 1.5 if movie.counts.ndim == 4 else -0.1
        yield Row(name, 10 * np.log10(alone / whole), "dB", at_least=least)


def times() -> Iterator[Row]:
    for shape in ((60, 276, 276), (12, 16, 116, 116)):
        rng = np.random.default_rng(SEED)
        drift = (0, 0.2, -0.3)[1 - len(shape) :]
        movie = filmed(rng, filaments(rng, shape, 0.25, drift), 10)
        ratio = cpu_ratio(partial(restored, movie, "auto"), partial(restored, movie, False))
        size = "×".join(map(str, movie.counts.shape))
        yield Row(f"the time of a drifting {size}", ratio, "times", at_most=2)


def run() -> Iterator[Row]:
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        yield from gains()
        yield from times()
