"""Released names."""

# ruff: noqa: F401
from .updates import Note, Picture, Step
