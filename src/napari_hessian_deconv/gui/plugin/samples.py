"""The entries of File > Open Sample: a simulated acquisition, with its PSF and its truth."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from ...io.image import ImageData
from ...pipeline.simulation import named_sample_images
from .reader import LayerData, image_layers


def sample_layers(name: str) -> list[LayerData]:
    named = named_sample_images(name)
    observed, psf, truth = (named.pop(key) for key in ("", "psf", "truth"))
    images = {f"{name} {key}": image for key, image in named.items()}
    # The acquisition comes last, so that it is the layer that napari selects.
    images |= {f"{name} truth": truth, f"{name} PSF": psf, name: observed}
    return [
        layer
        for title, image in images.items()
        for layer in image_layers(
            ImageData(image.data, replace(image.metadata, name=title)), title, visible=title == name
        )
    ]


filaments_2d = partial(sample_layers, "filaments-2d")
filaments_3d = partial(sample_layers, "filaments-3d")
vesicles_2d = partial(sample_layers, "vesicles-2d")
vesicles_3d = partial(sample_layers, "vesicles-3d")
lattice_3d = partial(sample_layers, "lattice-3d")
sted_2d = partial(sample_layers, "sted-2d")
movie_2d = partial(sample_layers, "movie-2d")
colours_2d = partial(sample_layers, "colours-2d")
