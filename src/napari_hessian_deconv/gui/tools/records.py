"""How a result was made, as its record says, in words."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ...pipeline._record_words import sentences
from ...pipeline.provenance import recorded_recipe


def account(record: Mapping[str, Any]) -> str:
    recorded_recipe(record)  # It refuses a record whose settings could not be taken over.
    return "\n".join(sentences(record))
