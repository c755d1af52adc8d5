import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qtpy.QtGui import QColor

from napari_hessian_deconv.gui.panels.chart import Chart, _log_ticks


def red_pixels(chart):
    image = chart.grab().toImage()
    colours = (
        (x, y, QColor(image.pixel(x, y)))
        for x in range(0, image.width(), 2)
        for y in range(image.height())
    )
    return np.array([(x, y) for x, y, c in colours if c.red() > c.green() + 100])


def test_a_decay_is_a_straight_falling_line_on_a_log_scale_and_breaks_at_a_gap(qtbot):
    chart, x = Chart(logarithmic=True), np.arange(31.0)
    qtbot.addWidget(chart)
    chart.resize(300, 150)
    chart.show_lines([(x, np.where(abs(x - 15) < 3, np.nan, 0.7**x), "red")], ("x", "y"), "grey")
    across, down = red_pixels(chart).T
    assert np.corrcoef(across, down)[0, 1] > 0.999
    assert np.diff(np.unique(across)).max() == pytest.approx(np.ptp(across) / 5, abs=5)


@pytest.mark.parametrize("values", [[], [0.0], [5.0, 5.0], [np.nan, np.inf]])
@pytest.mark.parametrize("logarithmic", [False, True])
def test_a_curve_with_no_range_is_painted_without_an_error(qtbot, logarithmic, values):
    chart = Chart(logarithmic)
    qtbot.addWidget(chart)
    chart.show_lines([(np.arange(len(values)), np.array(values), "red")], ("x", "y"), "grey")
    with qtbot.captureExceptions() as errors:
        chart.grab()
    assert errors == []


@given(st.floats(-12, 3), st.floats(0.01, 15))
def test_a_log_axis_gets_a_few_ticks_within_its_range(low, span):
    ticks = np.log10(_log_ticks(low, low + span))
    assert 1 <= len(ticks) <= 6
    assert low - 1e-9 <= ticks.min() and ticks.max() <= low + span + 1e-9
