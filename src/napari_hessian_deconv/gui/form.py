"""What the user has set in the dock, apart from the layers, and the recipe that follows from it."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from .._spec.methods import heeds
from .._spec.settings import Settings
from ..io.image import Metadata
from ..optics.microscope import ABERRATIONS, STAGE, WIDTHS, Optics
from ..pipeline._calibration import Calibration
from ..pipeline.psfs import channel_optics
from ..pipeline.recipe import PsfSource, Recipe, changed_fields
from .work.methods import RICHARDSON_LUCY, Strength, method_of

_SOLVER_OF = {RICHARDSON_LUCY: RICHARDSON_LUCY, "geman-yang": "annealing"}
_HELD_APART = ("regularizer", "tau", "axes", "voxel_size", "strength")
# These optics are not taken for the usual ones, which fill in for the next image.
_OF_ONE_SAMPLE = ("depth_um", "thickness_um", "blur_xy_um", "blur_z_um", *ABERRATIONS, *STAGE)
_TYING = ("temporal", "crosstalk")
# These have controls of their own, outside the folds of the noise and the solver.
_OF_THE_OUTPUT = ("deskew", "region", "stabilise", "alignment", *_TYING)
_OF_A_CALIBRATION = ("p", "zoom", "noise", "adaptive", "brightness", "corrections")
_DEFAULTS = {spec.name: spec.default for spec in fields(Settings) if spec.name not in _HELD_APART}


class Form:
    """Strengths and optics are kept for each image; the rest holds for all."""

    def __init__(self) -> None:
        self.method = "hessian"
        self.values: dict[str, Any] = dict(_DEFAULTS)
        """Fields of `Settings`. Those that do not apply to the method are kept but not used."""
        self.prepare_psf = True
        self.psf_plane = "focal"
        self.psf_voxel_size_um: tuple[float, ...] | None = None
        self.bead_um: float | None = None
        self.fit_beads = False
        self.leave_out: tuple[tuple[float, ...], ...] = ()
        self.left_out_of: Hashable = None
        """The layer of beads that those positions are in; None for whichever is used next."""
        self.dark: Path | None = None
        self.flat: Path | None = None
        self.calibration: Path | None = None
        self._calibrated_method = ""
        self.plane_by_plane = False
        self.all_channels = True
        self.all_times = True
        self.keep_every = 0
        self.dtype = "float32"
        self.format: str | None = None
        self.memory: int | str | None = None
        self.usual_optics: dict[str, Any] = {}
        """What was last typed: it fills in for images that do not state their optics."""
        self._optics: dict[int | None, dict[str, Any]] = {}
        self._strengths: dict[tuple[str, int | None], Strength] = {}
        self._from_file = False
        self._image: Hashable = None
        self._of_images: dict[Hashable, tuple[Any, Any]] = {}

    def turn_to(self, image: Hashable) -> None:
        """Take up what was set for an image, unless a settings file set it for all."""
        if not self._from_file:
            self._of_images[self._image] = self._optics, self._strengths
            self._optics, self._strengths = self._of_images.pop(image, ({}, {}))
        self._image = image

    def reset(self) -> None:
        self.values = _DEFAULTS | {name: self.values[name] for name in _OF_THE_OUTPUT}
        self.dark = self.flat = self.calibration = None

    def changed_names(self) -> list[str]:
        """The settings that are in effect and not at their defaults."""
        changed = [name for name, value in self.values.items() if value != _DEFAULTS[name]]
        changed = [name for name in changed if name not in _OF_THE_OUTPUT]
        frames = [name for name in ("dark", "flat", "calibration") if getattr(self, name)]
        return [name for name in changed if self.applies(name)] + frames

    def use_calibration(self, path: Path | None) -> None:
        """It serves the method that it was made for, with the settings that it needs."""
        if path is not None:
            made = Calibration.load(path).settings
            self.method = self._calibrated_method = method_of(made)
            self.values |= {name: getattr(made, name) for name in _OF_A_CALIBRATION}
            self.dark = self.flat = None
            self._strengths = {}
        self.calibration = path

    def solver(self, method: str | None = None) -> str:
        return _SOLVER_OF.get(method or self.method, self.values["solver"])

    def choose_solver(self, solver: str) -> None:
        """Richardson-Lucy and annealing each go with one method, so they choose it."""
        methods = {its: method for method, its in _SOLVER_OF.items()}
        if solver in methods:
            self.method = methods[solver]
        else:
            self.values["solver"] = solver
            self.method = "hessian" if self.method in _SOLVER_OF else self.method

    def applies(self, name: str, method: str | None = None) -> bool:
        method = method or self.method
        solver = self.solver(method)
        if name == "p":
            return method == "hessian"
        if solver == "auto":
            neumann = self.values["differences"] == "neumann"
            solver = "mfista" if neumann or name == "differences" else "admm"
        if name in _TYING:
            return solver == "admm"
        # Richardson-Lucy's iterations are its strength, which has a control of its own.
        return heeds(solver, name) and (solver, name) != (RICHARDSON_LUCY, "max_iter")

    def set(self, name: str, value: Any) -> None:
        """Raises a ValueError for a value that no solver takes."""
        probe: dict[str, Any] = {"solver": "admm" if name in _TYING else "mfista", name: value}
        self.values[name] = getattr(Settings(**probe), name)

    def settings(self, method: str) -> Settings:
        values = {name: value for name, value in self.values.items() if self.applies(name, method)}
        values["solver"] = self.solver(method)
        return Settings(regularizer="hessian" if method == RICHARDSON_LUCY else method, **values)

    def strength(self, method: str, channel: int) -> Strength:
        common = self._strengths.get((method, None), Strength())
        return self._strengths.get((method, channel), common)

    def set_strength(self, method: str, channel: int, strength: Strength) -> None:
        # Settings hold a tau for each channel, but one number of iterations.
        self._strengths[method, None if method == RICHARDSON_LUCY else channel] = strength

    def optics_overrides(self, metadata: Metadata, channel: int) -> dict[str, Any]:
        """The optics that the image does not state, or that the user has corrected."""
        given = self._usual(metadata, channel) | self._typed(channel)
        return {name: value for name, value in given.items() if value is not None}

    def carried_over(self, metadata: Metadata, channel: int) -> dict[str, Any]:
        """Those of them that were typed for another image, and not for this one."""
        usual = self._usual(metadata, channel)
        here = {name for typed in self._optics.values() for name in typed}
        return {name: its for name, its in usual.items() if its is not None and name not in here}

    def _typed(self, channel: int) -> dict[str, Any]:
        return self._optics.get(None, {}) | self._optics.get(channel, {})

    def _usual(self, metadata: Metadata, channel: int) -> dict[str, Any]:
        stated = channel_optics(metadata, channel, {})
        # Beside channels that have a wavelength, one without is passed through, not guessed at.
        own = metadata.channel(channel)
        others = own.transmitted or any(one.emission_nm for one in metadata.channels)
        return {
            name: value
            for name, value in self.usual_optics.items()
            if stated.missing()
            and not getattr(metadata if name == "model" else stated, _own(name))
            and not (others and name.endswith("_nm"))
        }

    def set_optics(self, channel: int, name: str, value: Any) -> None:
        """Wavelengths and widths are set for one channel, the rest for all."""
        change = {name: value}
        if name in WIDTHS:
            change = dict.fromkeys(WIDTHS) | change
        Optics(**change)
        own = name.endswith("_nm") or name in (*WIDTHS, "saturation_factor")
        for key in [channel] if own else {None, *self._optics}:
            self._optics.setdefault(key, {}).update(change)
        if (channel == 0 or not own) and name not in _OF_ONE_SAMPLE:
            self.usual_optics.update(change)

    def recipe(self, method: str, psf: PsfSource) -> Recipe:
        return Recipe(
            self.settings(method),
            replace(
                psf,
                prepare=self.prepare_psf,
                plane=self.psf_plane,
                voxel_size_um=self.psf_voxel_size_um if psf.kind in ("file", "beads") else None,
            ),
            self.plane_by_plane,
            dtype=self.dtype,
            format=self.format,
            memory=self.memory,
            dark=self.dark,
            flat=self.flat,
            calibration=self.calibration if method == self._calibrated_method else None,
        )

    def adopt(self, recipe: Recipe) -> None:
        """Take the general settings of a recipe: not its strengths, optics or calibration."""
        settings, psf = recipe.settings, recipe.psf
        self.method = method_of(settings)
        given = changed_fields(settings)
        self.values = {name: given.get(name, default) for name, default in _DEFAULTS.items()}
        if self.method in _SOLVER_OF:
            self.values["solver"] = "auto"
        if self.method == RICHARDSON_LUCY:
            self.values["max_iter"] = None
        self.prepare_psf, self.psf_plane = psf.prepare, psf.plane
        self.psf_voxel_size_um = psf.voxel_size_um
        self.plane_by_plane, self.dark, self.flat = recipe.plane_by_plane, recipe.dark, recipe.flat
        self.dtype, self.format, self.memory = recipe.dtype, recipe.format, recipe.memory

    def load(self, recipe: Recipe) -> None:
        """Take a recipe with its strengths and optics, which then hold for every image."""
        self.use_calibration(recipe.calibration)
        self.adopt(recipe)
        settings = recipe.settings
        amounts: Any = settings.max_iter if self.method == RICHARDSON_LUCY else settings.tau
        self._strengths = {
            (self.method, channel): Strength(
                settings.strength, None if amount == "auto" else amount
            )
            for channel, amount in _by_channel(amounts).items()
        }
        self._optics = {key: dict(one) for key, one in _by_channel(recipe.psf.optics).items()}
        self.bead_um, self.fit_beads = recipe.psf.bead_um, recipe.psf.fit_beads
        self.leave_out, self.left_out_of = recipe.psf.leave_out, None
        self._from_file = True


def _own(name: str) -> str:
    return "modality" if name == "model" else name


def _by_channel(values: Any) -> dict[int | None, Any]:
    """One value stands for all channels, under the key None."""
    if not isinstance(values, tuple):
        return {None: values}
    return {None: values[0]} if len(values) == 1 else dict(enumerate(values))
