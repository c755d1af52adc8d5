"""Released names."""

from .._fit.search import WORTH_A_SEARCH, Finalists, finalists, first_look, free_fields
