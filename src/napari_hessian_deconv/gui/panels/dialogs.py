"""The file dialogs. Each returns None if the user backs out."""

from __future__ import annotations

from pathlib import Path

from qtpy.QtWidgets import QFileDialog, QMessageBox, QWidget

from ...io.read import SUFFIXES, stem
from ...io.write import FORMATS

FORMAT_NAMES = {"ome-tiff": "OME-TIFF", "imagej": "ImageJ TIFF", "ome-zarr": "OME-Zarr"}
_PIXEL_TYPES = {"float32": "32-bit float", "uint16": "16-bit", "uint8": "8-bit"}
_SETTINGS_FILTER = "Settings (*.toml)"
_CALIBRATION_FILTER = "Calibration (*.json)"


def result_file(
    parent: QWidget, title: str, suggested: Path, dtype: str
) -> tuple[Path, str] | None:
    """The file and its pixel type. A system's own dialog has room for that only among its kinds."""
    kinds = {
        f"{name}, {_PIXEL_TYPES.get(its, its)} (*{FORMATS[key]})": (FORMATS[key], its)
        for key, name in FORMAT_NAMES.items()
        for its in dict.fromkeys([*_PIXEL_TYPES, dtype])
    }
    first = next(
        text for text, (end, its) in kinds.items() if suggested.name.endswith(end) and its == dtype
    )
    name, chosen = QFileDialog.getSaveFileName(
        parent, f"Save {title}", str(suggested), ";;".join(kinds), first
    )
    if not name:
        return None
    path: Path | None = Path(name)
    typed, (suffix, dtype) = Path(name), kinds.get(chosen, kinds[first])
    # Not every system's dialog changes the suffix along with the kind of file.
    unchanged = suffix != kinds[first][0] and typed.suffixes == suggested.suffixes
    if stem(typed) == typed.name or unchanged:
        path = _confirmed(parent, typed.with_name(stem(typed) + suffix))
    return None if path is None else (path, dtype)


def psf_file(parent: QWidget, suggested: Path) -> Path | None:
    name, _ = QFileDialog.getSaveFileName(parent, "Save the PSF", str(suggested), "TIFF (*.tif)")
    if not name:
        return None
    return (
        Path(name) if stem(name) != Path(name).name else _confirmed(parent, Path(f"{name}.ome.tif"))
    )


def run_first(parent: QWidget, obstacle: str) -> bool:
    question = f"{obstacle} Run the whole image with these settings, and then save that?"
    return _yes(parent, "Run it first?", question)


def take_settings(parent: QWidget, name: str, account: str) -> bool:
    question = f"{account}\n\nUse these settings in the dock?"
    return _yes(parent, f"How {name} was made", question)


def image_file(parent: QWidget, title: str, start: Path) -> Path | None:
    patterns = " ".join(f"*{suffix}" for suffix in SUFFIXES)
    name, _ = QFileDialog.getOpenFileName(parent, title, str(start), f"Images ({patterns})")
    return Path(name) if name else None


def new_settings_file(parent: QWidget, folder: Path) -> Path | None:
    return _new_file(parent, "Save the settings", folder / "settings.toml", _SETTINGS_FILTER)


def settings_file(parent: QWidget, folder: Path) -> Path | None:
    name, _ = QFileDialog.getOpenFileName(parent, "Load settings", str(folder), _SETTINGS_FILTER)
    return Path(name) if name else None


def colours_file(parent: QWidget, folder: Path) -> Path | None:
    name, _ = QFileDialog.getOpenFileName(parent, "Load the colours", str(folder), "JSON (*.json)")
    return Path(name) if name else None


def new_colours_file(parent: QWidget, folder: Path) -> Path | None:
    return _new_file(parent, "Save the colours", folder / "colours.json", "JSON (*.json)")


def new_calibration_file(parent: QWidget, folder: Path) -> Path | None:
    suggested = folder / "calibration.json"
    return _new_file(parent, "Save the calibration", suggested, _CALIBRATION_FILTER)


def calibration_file(parent: QWidget, folder: Path) -> Path | None:
    name, _ = QFileDialog.getOpenFileName(
        parent, "Use a calibration", str(folder), _CALIBRATION_FILTER
    )
    return Path(name) if name else None


def report_file(parent: QWidget, suggested: Path) -> Path | None:
    return _new_file(parent, "Save the report", suggested, "Web page (*.html)")


def profile_file(parent: QWidget, folder: Path) -> Path | None:
    return _new_file(parent, "Export the profile", folder / "profile.csv", "Table (*.csv)")


def _new_file(parent: QWidget, title: str, suggested: Path, kind: str) -> Path | None:
    name, _ = QFileDialog.getSaveFileName(parent, title, str(suggested), kind)
    if not name:
        return None
    return Path(name) if Path(name).suffix else _confirmed(parent, Path(name + suggested.suffix))


def folder(parent: QWidget, title: str, start: Path) -> Path | None:
    name = QFileDialog.getExistingDirectory(parent, title, str(start))
    return Path(name) if name else None


def _confirmed(parent: QWidget, path: Path) -> Path | None:
    """The dialog asked about the name that was typed, and not about this one."""
    if path.exists() and not _yes(parent, "Replace it?", f"{path.name} exists. Replace it?"):
        return None
    return path


def _yes(parent: QWidget, title: str, question: str) -> bool:
    return bool(QMessageBox.question(parent, title, question) == QMessageBox.StandardButton.Yes)
