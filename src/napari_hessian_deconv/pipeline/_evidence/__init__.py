"""What of a result is real, and how sharp it is, from restoring two halves of the photons."""
