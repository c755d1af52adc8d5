"""Released names."""

from .._solve.psf import Part, focal_plane, keeps_its_light, lateral_width
