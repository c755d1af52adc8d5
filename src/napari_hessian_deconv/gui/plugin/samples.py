"""The entries of File > Open Sample: a simulated acquisition, with its PSF and its truth."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from ...io.image import ImageData
from ...pipeline.simulation import sample_images
from .reader import LayerData, image_layers


def sample_layers(name: str) -> list[LayerData]:
    observed, psf, truth = sample_images(name)
    # The acquisition comes last, so that it is the layer that napari selects.
    images = {f"{name} truth": truth, f"{name} PSF": psf, name: observed}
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
