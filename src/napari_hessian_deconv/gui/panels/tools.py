"""Files, folders and code, and simulation with its scores."""

from __future__ import annotations

from qtpy.QtWidgets import QApplication

from ...io.write import DTYPES
from ...pipeline.memory import parse_bytes
from ..controller import Controller
from ..layers.origin import ROLE
from ..tools import snippets
from ..tools.folders import Listing
from ..tools.simulation import NOISE_LEVELS
from . import dialogs, typed
from .controls import Binding, Choices, Rows, colour_of
from .folder_list import FolderList

_FORMATS = [(name, key) for key, name in dialogs.FORMAT_NAMES.items()]


class FileRows(Rows):
    """Settings files, folders, and code to copy."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller.session)
        self._files, self._runs, form = controller.files, controller.runs, controller.form
        self._saving, self._folders = controller.saving, controller.folders
        self.folder_list: FolderList | None = None
        self._folders.listed.connect(self._confirm_folder)
        tip = "Write these settings to a text file, which the dock and the command can load."
        save = self.button("save settings", "Save settings…", tip, self._save)
        tip = "Take the settings from a file, and open the PSF that it names."
        load = self.button("load settings", "Load settings…", tip, self._load)
        self.add("", save, load)
        tip = (
            "Write this image's noise model, strength, fitted PSF and camera faults to a file, so "
            "that other images can be restored alike."
        )
        keep = self.button("save calibration", "Save calibration…", tip, self._save_calibration)
        tip = "Restore with a saved calibration, and estimate nothing of it again."
        use = self.button("calibration", self._calibration_text, tip, self._toggle_calibration)
        self.add("", keep, use)
        tip = (
            "List the images in a folder and its subfolders, and restore those that you confirm. "
            "A second run goes on where the first one stopped."
        )
        folder = self.button("folder", "Run a folder…", tip, self._run_folder)
        self.add("", folder)
        for control in (save, load, keep, use, folder):
            self.enabled_if(
                control, lambda: not (self.session.activity.busy or controller.comparison.active)
            )
        tip = "Copy Python code that reproduces the result on show."
        python = self.button("python", "Copy as Python", tip, self._copy_python)
        tip = "Copy a command line that reproduces the result on show."
        command = self.button("command", "Copy as command", tip, self._copy_command)
        for control in (python, command):
            self.enabled_if(control, lambda: controller.runs.current)
        self.add("", python, command)
        kind = Binding(
            lambda: form.format or "ome-tiff", lambda name: setattr(form, "format", name)
        )
        tip = "The kind of file that results are saved as."
        types = [(name, name) for name in DTYPES]
        type_tip = (
            "The pixel type of saved results. An integer type is rounded and clipped, and never "
            "rescaled."
        )
        self.add(
            "Save as",
            self.choice("format", tip, kind, _FORMATS),
            self.choice("dtype", type_tip, Binding.to(form, "dtype"), types),
        )
        tip = "The most memory that a run may take, such as 4 GB. A larger job is done in tiles."
        memory = Binding(lambda: typed.shown(form.memory), self._set_memory)
        self.add("Memory", self.entry("budget", tip, memory, "a share of what is free"))

    def _set_memory(self, text: str) -> None:
        if text:
            parse_bytes(text)
        self.session.form.memory = text or None

    def _save(self) -> None:
        self.session.request()
        if path := dialogs.new_settings_file(self, self._files.folder()):
            self._files.save_settings(path)

    def _load(self) -> None:
        if path := dialogs.settings_file(self, self._files.folder()):
            self._files.load_settings(path)

    def _save_calibration(self) -> None:
        self.session.request()
        if path := dialogs.new_calibration_file(self, self._files.folder()):
            self._files.save_calibration(path)

    def _calibration_text(self) -> str:
        path = self.session.form.calibration
        return "Use calibration…" if path is None else f"Drop {path.stem[-14:]}"

    def _toggle_calibration(self) -> None:
        form = self.session.form
        form.use_calibration(
            None if form.calibration else dialogs.calibration_file(self, self._files.folder())
        )

    def _run_folder(self) -> None:
        self.session.request()
        inputs = dialogs.folder(self, "The folder of images to restore", self._files.folder())
        if inputs and (output := dialogs.folder(self, "The folder for the results", inputs)):
            self._folders.list_files(inputs, output)

    def _confirm_folder(self, listing: Listing) -> None:
        dialog = FolderList(listing, colour_of("warning", self.session.viewer), self)

        def finish(answer: int) -> None:
            self.folder_list = None
            dialog.deleteLater()
            if answer:
                ticks = dialog.comparable.isChecked(), dialog.report.isChecked()
                self.act(self._folders.run, listing, dialog.chosen(), *ticks)

        self.folder_list = dialog
        dialog.finished.connect(finish)
        dialog.open()

    def _copy_python(self) -> None:
        self._copy(snippets.python_for(self._runs.required()), "the Python code")

    def _copy_command(self) -> None:
        output = self._saving.suggested(self._runs.required().made.request.source)
        self._copy(snippets.command_for(self._runs.required(), output), "the command")

    def _copy(self, text: str, what: str) -> None:
        QApplication.clipboard().setText(text)
        self.session.say(f"Copied {what} to the clipboard.")


class SimulationRows(Rows):
    """A simulated recording, and the scores of its results."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller.session)
        self._simulation = simulation = controller.simulation
        kinds = (("Peak photons", "photons"), ("BSNR, dB", "bsnr_db"))
        tip = (
            "Photon noise, by the photons in the brightest pixel; or Gaussian noise, by the "
            "blurred image's signal-to-noise ratio."
        )
        level = Binding(lambda: typed.shown(simulation.levels[simulation.noise]), self._set_level)
        entry = self.entry("level", "A higher number gives less noise.", level, "")
        entry.setFixedWidth(72)
        self.add(
            "Add noise", self.choice("kind", tip, Binding.to(simulation, "noise"), kinds), entry
        )
        tip = "Take the image as the truth, blur it with the PSF, and add noise, as a new layer."
        button = self.button("simulate", "Blur the image and add noise", tip, simulation.simulate)
        self.enabled_if(
            button, lambda: not (self.session.activity.busy or controller.comparison.active)
        )
        self.add("", button)
        tip = "The true image, if you have it. Each result is scored against it; higher is better."
        truth = Binding.to(controller.selection, "truth")
        self.add("Truth", self.choice("truth", tip, truth, self._truths))
        self.remark(
            "scores",
            lambda: "\n".join(f"{name}:\n    {text}" for name, text in simulation.scores().items()),
        )

    def _truths(self) -> Choices:
        layers = [one for one in self.session.selection.images() if ROLE not in one.metadata]
        return [(layer.name, layer) for layer in layers]

    def _set_level(self, text: str) -> None:
        kind, level = self._simulation.noise, typed.number(text)
        self._simulation.levels[kind] = NOISE_LEVELS[kind] if level is None else level
