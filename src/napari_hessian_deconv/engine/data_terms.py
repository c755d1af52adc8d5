"""Released names."""

from .._core.functions import Likelihood as DataTerm
