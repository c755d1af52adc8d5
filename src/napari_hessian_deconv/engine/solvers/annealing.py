"""Released names."""

from ..._core.solvers.annealing import annealing, difference_terms, sample_image
