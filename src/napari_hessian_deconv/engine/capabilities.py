"""Released names."""

from .._spec.methods import Choices, check_combination, chosen_solver
