"""Released names."""

from .._fit.trial import LEAST_SHAPE, SHALLOWEST_UM, Specimen, take_specimen
