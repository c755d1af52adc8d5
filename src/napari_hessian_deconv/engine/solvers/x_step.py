"""Released names."""

from ..._core.cpu.admm import ExactStep, LinearisedStep, make_x_step
