"""The forward model and the differences, as linear operators."""
