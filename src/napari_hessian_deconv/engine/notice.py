"""Released names."""

from .._spec.result import LEVELS, Level, Notice, as_notice, assumed, done, doubtful, doubts
