"""The pictures in the dock: convergence, the line profile, and the PSF."""

from __future__ import annotations

import html
import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from qtpy.QtWidgets import QLabel, QVBoxLayout, QWidget

from ..controller import Controller
from . import dialogs
from .chart import Chart
from .controls import Rows, shade, wrapped

# Okabe and Ito's colours, which people with colour blindness can tell apart.
_COLOURS = ("#56b4e9", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#0072b2")
_OWN_COLOURS = dict(zip(("Hessian", "TV", "Richardson-Lucy", "Input"), _COLOURS, strict=False))
_INK = {"dark": "#c8ccd0", "light": "#3b3a39"}
_MOST_POINTS = 1000
_LONGEST_NAME = 40


class Curves(QWidget):
    """Named curves in the viewer's theme, with their legend below, where it hides none of them."""

    def __init__(self, tip: str, *, logarithmic: bool = False) -> None:
        super().__init__()
        self.setToolTip(wrapped(tip))
        self._chart = Chart(logarithmic)
        self._legend = QLabel()
        self._legend.setWordWrap(True)
        self._legend.setStyleSheet("font-size: 11px")
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(0)
        layout.addWidget(self._chart)
        layout.addWidget(self._legend)
        self.curves: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    def draw(self, curves: Mapping[str, Any], labels: tuple[str, str], ink: str) -> None:
        """Each curve is a pair of arrays."""
        colours = _colours(curves)
        if list(curves) != list(self.curves):
            self._legend.setText(" &nbsp; ".join(map(_key, colours, colours.values())))
        self.curves = {}
        for name, (x, y) in curves.items():
            step = len(x) // _MOST_POINTS + 1
            self.curves[name] = np.array(x[::step], float), np.array(y[::step], float)
        lines = [(*self.curves[name], colour) for name, colour in colours.items()]
        self._chart.show_lines(lines, labels, ink)


def _colours(names: Iterable[str]) -> dict[str, str]:
    """A method has the same colour in every plot."""
    own = {name: _OWN_COLOURS.get(name.split(",")[0]) for name in names}
    spare = itertools.cycle([colour for colour in _COLOURS if colour not in own.values()])
    return {name: colour or next(spare) for name, colour in own.items()}


def _key(name: str, colour: str) -> str:
    short = name if len(name) <= _LONGEST_NAME else "…" + name[1 - _LONGEST_NAME :]
    return f'<span style="color: {colour}">■</span>&nbsp;' + html.escape(short).replace(
        " ", "&nbsp;"
    )


class CheckRows(Rows):
    """The ways to find out whether a result can be trusted."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller.session)
        self._controller = controller
        self._profile = profile = controller.profile
        sweeper, activity = controller.sweep, self.session.activity
        line = self.button(
            "profile",
            lambda: "Profile" if profile.line is None else "End profile",
            "Draw a line, and plot the intensity along it in every layer that is on show.",
            profile.toggle,
        )
        tip = (
            "Show the image less the result blurred again. Pure noise means that nothing was "
            "smoothed away; structure means too much smoothing, or a wrong PSF."
        )
        residual = self.button("residual", "Residual", tip, controller.show_residual)
        tip = "Restore at nine strengths around the automatic one, as a stack to scrub through."
        sweep = self.button("sweep", "τ sweep", tip, controller.start_sweep)

        def free() -> bool:
            return not (activity.busy or controller.comparison.active)

        self.enabled_if(line, lambda: controller.selection.source)
        self.enabled_if(residual, lambda: free() and controller.runs.current)
        self.enabled_if(sweep, lambda: free() and controller.selection.source)
        real = self.button(
            "real",
            lambda: "What is real" if controller.evidence.layer is None else "Hide what is real",
            "Restore two halves of the photons apart. Outline the detail that stands above the "
            "noise, and measure the resolution before and after.",
            controller.toggle_evidence,
        )
        tip = (
            "Write one web page for the result on show: pictures, what is real, the resolution, "
            "and a paragraph for a paper's methods."
        )
        report = self.button("report", "Report…", tip, self._report)
        for control in (real, report):
            self.enabled_if(control, lambda: free() and controller.runs.current)
        self.add("", real, report)
        self.add("", line, residual, sweep)
        preview = controller.preview
        region = self.button(
            "region",
            lambda: "Preview a region" if preview.drawn is None else "Preview the whole view",
            "Preview only a rectangle that you drag out, which is quicker than the whole view.",
            preview.draw_region,
        )
        self.enabled_if(region, lambda: controller.selection.source and not self.session.borrowed)
        self.add("", region)
        tip = "Take the strength that the sweep is showing, and put the sweep away."
        use = self.button("use sweep", "Use the strength on show", tip, sweeper.use)
        self.add("", use, when=lambda: sweeper.layer is not None)
        self.profile_plot = Curves("The intensity along the line that you drew.")
        self.add(
            "", self.bind(self.profile_plot, self._draw_profile), when=lambda: profile.profiles
        )
        self.remark("widths", self._widths)
        tip = "Save the profiles and their widths as a table."
        export = self.button("export profile", "Export the profile…", tip, self._export)
        self.add("", export, when=lambda: profile.profiles)
        tip = "How much the image still changes in each iteration. A run ends once that is little."
        self.convergence = Curves(tip, logarithmic=True)
        self.add("", self.bind(self.convergence, self._draw_changes), when=lambda: activity.curves)
        self._drawn: dict[str, Any] = {}

    def _report(self) -> None:
        controller = self._controller
        result = controller.saving.suggested(controller.runs.required().made.request.source)
        if path := dialogs.report_file(self, controller.evidence.report_name(result)):
            controller.evidence.report(path)

    def _widths(self) -> str:
        if (found := self._profile.profiles) is None:
            return ""
        return "\n".join(
            f"{'No whole peak' if width is None else f'FWHM {width:.3g} {found.unit}'}: {name}"
            for name, width in found.widths.items()
        )

    def _export(self) -> None:
        found = self._profile.profiles
        if found and (path := dialogs.profile_file(self, self._controller.files.folder())):
            found.save(path)
            self.session.say(f"Saved the profile as {path.name}.")

    def _is_new(self, plot: str, *state: Any) -> bool:
        state = (*state, shade(self.session.viewer))
        new, self._drawn[plot] = self._drawn.get(plot) != state, state
        return new

    def _draw_profile(self) -> None:
        found = self._profile.profiles
        if found is not None and self._is_new("profile", found):
            curves = {name: (found.distance, values) for name, values in found.values.items()}
            labels = f"distance, {found.unit}", "intensity"
            self.profile_plot.draw(curves, labels, _INK[shade(self.session.viewer)])

    def _draw_changes(self) -> None:
        curves = {}
        recorded = self.session.activity.curves
        if self._is_new("changes", [(name, len(v), v[-1:]) for name, v in recorded.items()]):
            for name, changes in recorded.items():
                values = np.array(changes, float)
                values[~(np.isfinite(values) & (values > 0))] = np.nan
                curves[name] = np.arange(1, len(values) + 1), values
            self.convergence.draw(curves, ("iteration", "change"), _INK[shade(self.session.viewer)])
