"""The acquisitions: some to choose constants on, and some that are only ever reported."""

from __future__ import annotations

import hashlib
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from napari_hessian_deconv.optics.microscope import ABERRATIONS, Optics

from . import scenes
from .microscope import Microscope

GAIN, OFFSET, READ_NOISE = 2.2, 100, 1.4
_RIM, _BEYOND = 16, 3
"""Pixels and planes of the scene on each side that are not recorded."""


@dataclass(frozen=True)
class Case:
    name: str
    scene: Callable[[scenes.Shape, np.random.Generator], np.ndarray]
    scope: Microscope
    photons: float
    """At the brightest voxel."""
    seed: int = 0
    shape: tuple[int, int, int] = (32, 112, 112)

    @property
    def optics(self) -> Optics:
        """What a file would record."""
        scope = self.scope
        return Optics(
            "confocal" if scope.laser else "widefield",
            scope.aperture,
            round(1000 * scope.emission),
            round(1000 * scope.laser) if scope.laser else None,
            scope.immersion,
            pinhole_au=1 if scope.laser else None,
        )

    @property
    def told(self) -> Optics:
        """With what a careful user would add: the sample's index, the depth and the direction."""
        scope = self.scope
        middle = scope.first_plane + (self.shape[0] - 1) / 2 * scope.voxel[0]
        return replace(
            self.optics,
            sample_index=scope.index,
            depth_um=scope.depth_at(middle),
            direction="towards" if scope.towards else "away",
        )

    @property
    def true(self) -> Optics:
        """With the aberrations too, as far as the product has names for them."""
        astigmatism, coma = complex(self.scope.astigmatism), complex(self.scope.coma)
        values = self.scope.spherical, astigmatism.real, astigmatism.imag, coma.real, coma.imag
        return replace(self.told, **dict(zip(ABERRATIONS, values, strict=True)))

    def stacks(self) -> tuple[np.ndarray, np.ndarray]:
        """The camera's counts and the specimen. They are kept in the temporary folder."""
        folder = Path(__file__).parent
        recipe = repr(replace(self, scene=self.scene.__name__)) + "".join(
            (folder / name).read_text("utf-8") for name in ("microscope.py", "scenes.py")
        )
        name = f"{self.name}-{hashlib.sha256(recipe.encode()).hexdigest()[:12]}.npz"
        path = Path(tempfile.gettempdir()) / "hessian-deconv-acquisitions" / name
        if not path.exists():
            path.parent.mkdir(exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as partial:
                np.savez(partial, *self._acquire())
            Path(partial.name).replace(path)
        with np.load(path) as stored:
            return stored["arr_0"], stored["arr_1"]

    def counted(self, light: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """What the camera records of this light, and of a faint background."""
        electrons = rng.poisson(light * self.photons / light.max() + 0.002 * self.photons)
        counts = OFFSET + GAIN * (electrons + rng.normal(0, READ_NOISE, light.shape))
        return np.rint(counts).astype(np.uint16)

    def _acquire(self) -> tuple[np.ndarray, np.ndarray]:
        rng, margins = np.random.default_rng(self.seed), (_BEYOND, _RIM, _RIM)
        scene = self.scene(tuple(np.add(self.shape, np.multiply(2, margins))), rng)
        light = self.scope.record(scene, _BEYOND)[:, _RIM:-_RIM, _RIM:-_RIM]
        counts = self.counted(light, rng)
        truth = scene[tuple(slice(margin, -margin) for margin in margins)]
        order = slice(None, None, -1 if self.scope.towards else 1)
        return counts[order], truth[order].astype(np.float32)


OIL = Microscope(1.42, 1.515, (0.22, 0.085, 0.085), 0.53, first_plane=1, trefoil=0.04)
FAR_RED = Microscope(1.3, 1.515, (0.35, 0.11, 0.11), 0.67, first_plane=1, rim=0.75)
WATER = Microscope(1.2, 1.333, (0.28, 0.105, 0.105), 0.515, first_plane=1, trefoil=0.03j)
SILICONE = Microscope(1.25, 1.406, (0.3, 0.108, 0.108), 0.59, first_plane=1, rim=0.8)
AIR = Microscope(0.8, 1.0, (0.5, 0.14, 0.14), 0.46, first_plane=2, rim=0.9)
CONFOCAL = Microscope(1.4, 1.515, (0.17, 0.07, 0.07), 0.58, 0.561, first_plane=1)
WET_CONFOCAL = Microscope(1.15, 1.333, (0.25, 0.075, 0.075), 0.52, 0.488, first_plane=1, rim=0.75)


def _numbered(first_seed: int, *rows: tuple) -> list[Case]:
    return [
        Case(name, scene, replace(scope, **changes), photons, first_seed + number)
        for number, (name, scene, scope, photons, changes) in enumerate(rows)
    ]


TUNING = _numbered(
    0,
    ("tubules", scenes.tubules, OIL, 1500, {}),
    ("nuclei", scenes.nuclei, WATER, 2500, {}),
    ("dim_vesicles", scenes.vesicles, OIL, 150, {}),
    ("tissue_confocal", scenes.tissue, CONFOCAL, 80, {}),
    ("tubules_in_water", scenes.tubules, OIL, 1200, {"sample": 1.34, "first_plane": 2}),
    (
        "vesicles_towards",
        scenes.vesicles,
        OIL,
        600,
        {"sample": 1.38, "first_plane": 6, "towards": True},
    ),
    ("nuclei_in_glycerol", scenes.nuclei, OIL, 4000, {"sample": 1.44, "first_plane": 8}),
    ("confocal_in_water", scenes.tubules, CONFOCAL, 80, {"sample": 1.36, "first_plane": 4}),
    (
        "tubules_aberrated",
        scenes.tubules,
        WATER,
        1000,
        {"spherical": -0.3, "astigmatism": 0.25 - 0.3j, "coma": 0.3j},
    ),
    ("thick_coverslip", scenes.vesicles, AIR, 800, {"extra_glass": 25}),
)

HELD_OUT = _numbered(
    100,
    ("tubules_air", scenes.tubules, AIR, 700, {}),
    ("nuclei_far_red", scenes.nuclei, FAR_RED, 1500, {}),
    ("vesicles_confocal", scenes.vesicles, WET_CONFOCAL, 60, {}),
    ("tissue_silicone", scenes.tissue, SILICONE, 3000, {}),
    (
        "far_red_deep",
        scenes.tubules,
        FAR_RED,
        900,
        {"sample": 1.37, "first_plane": 9, "towards": True},
    ),
    ("air_into_water", scenes.vesicles, AIR, 500, {"sample": 1.335, "first_plane": 22}),
    ("water_into_mountant", scenes.tubules, WET_CONFOCAL, 120, {"sample": 1.46, "first_plane": 7}),
    ("tissue_deep", scenes.tissue, OIL, 5000, {"sample": 1.4, "first_plane": 3}),
    (
        "vesicles_aberrated",
        scenes.vesicles,
        SILICONE,
        900,
        {"astigmatism": -0.45, "coma": 0.25 + 0.2j, "trefoil": 0.1},
    ),
    ("deep_and_coma", scenes.tubules, OIL, 2000, {"sample": 1.41, "first_plane": 4, "coma": -0.3}),
)


_SCOPES = OIL, FAR_RED, WATER, SILICONE, AIR, CONFOCAL, WET_CONFOCAL
_SPECIMENS = scenes.tubules, scenes.vesicles, scenes.nuclei, scenes.tissue, scenes.adherent
SMALL = (28, 72, 72)
"""The shape of stacks that are made by the dozen."""


def sound_cases(count: int, first_seed: int = 1000) -> list[Case]:
    """Well-matched acquisitions of every scene with every objective, from dim to bright."""
    cases = []
    for seed in range(first_seed, first_seed + count):
        scope, scene = _SCOPES[seed % len(_SCOPES)], _SPECIMENS[seed % len(_SPECIMENS)]
        photons = 10 ** np.random.default_rng(seed).uniform(2, 4) / (20 if scope.laser else 1)
        cases.append(Case(f"{scene.__name__}_{seed}", scene, scope, round(photons), seed))
    return cases


def deep_cases(count: int, first_seed: int = 3000) -> list[Case]:
    """The same, in a medium that the objective was not made for, at any depth, either way up."""
    cases = []
    for case in sound_cases(count, first_seed):
        rng, scope = np.random.default_rng([case.seed, 1]), case.scope
        indices = np.arange(1.33, 1.5, 0.005)
        scope = replace(
            scope,
            sample=round(float(rng.choice(indices[abs(indices - scope.immersion) > 0.05])), 3),
            first_plane=round(rng.uniform(2, 12) * (2 if scope.immersion == 1 else 1), 1),
            towards=bool(rng.integers(2)),
        )
        cases.append(replace(case, name=f"deep_{case.name}", scope=scope, shape=SMALL))
    return cases
