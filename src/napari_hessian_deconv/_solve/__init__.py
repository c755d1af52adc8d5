"""One box of one frame: poses its problem from pixels and settings, and runs a solver on it."""
