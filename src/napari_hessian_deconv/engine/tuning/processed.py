"""Released names."""

from ..._estimate.processed import clipped_background, with_true_noise
