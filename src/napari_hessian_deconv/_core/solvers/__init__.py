"""Each solver is a generator of iterates, which takes a problem and a start."""
