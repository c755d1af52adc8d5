"""Released names."""

from .._spec.values import (
    check_word,
    checked_flag,
    checked_number,
    checked_whole,
    described,
    is_auto,
    items_of,
    store,
)
