"""One self-contained HTML page for a result, or for a batch."""
