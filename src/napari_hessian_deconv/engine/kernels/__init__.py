"""Released names."""
