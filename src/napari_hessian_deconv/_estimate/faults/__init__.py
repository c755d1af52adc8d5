"""Finds the faults of a recording before it is restored, and mends its pixels or hides them."""
