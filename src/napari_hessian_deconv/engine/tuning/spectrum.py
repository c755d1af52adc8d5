"""Released names."""

from ..._estimate.processed import Spectrum, measure_spectrum
