"""Released names."""

from ..._estimate.noise import Line, darkest_level, fit_camera, fit_line
