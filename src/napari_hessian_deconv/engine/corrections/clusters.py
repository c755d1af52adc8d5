"""Released names."""

from ..._estimate.faults.hot_pixels import FLANK, LONGEST, Found, find_runs, runs_along_rows
