"""Small acquisitions, made without the package's own simulation."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
import tifffile
from scipy import ndimage, signal


@dataclass
class Scene:
    image: np.ndarray
    psf: np.ndarray
    truth: np.ndarray

    def gain_db(self, restored):
        before, after = (np.mean(np.square(x - self.truth)) for x in (self.image, restored))
        return 10 * np.log10(before / after)


def spots(shape=(48, 56), sigma=1.5, seed=0):
    rng = np.random.default_rng(seed)
    points = (rng.random(shape) < 0.02) * rng.uniform(0.3, 1, shape)
    light = ndimage.gaussian_filter(points, 0.9)
    light = 5 + 1500 * light / light.max()
    image = 100 + 2 * rng.poisson(ndimage.gaussian_filter(light, sigma))
    point = np.zeros((9,) * len(shape))
    point[(4,) * len(shape)] = 1
    psf = ndimage.gaussian_filter(point, sigma, mode="constant")
    return Scene(image.astype(np.uint16), psf.astype(np.float32), 100 + 2 * light)


def series(*counts, shape=(32, 40)):
    """A different image at each index of the leading axes."""
    images = [spots(shape, seed=seed).image for seed in range(int(np.prod(counts)))]
    return np.reshape(images, (*counts, *shape))


def beads(sigma=1.5):
    points = np.zeros((21, 64, 64))
    points[10, [16, 16, 47, 47], [16, 47, 16, 47]] = 100_000
    light = ndimage.gaussian_filter(points, sigma)
    return (100 + np.random.default_rng(0).poisson(light + 3)).astype(np.uint16)


@cache
def widefield(emission_nm):
    """Spots under the objective of `write_calibrated`, by another package's model of it."""
    rng = np.random.default_rng(emission_nm)
    optics = {"NA": 1.4, "wvl": emission_nm / 1000, "ns": 1.515, "ni": 1.515, "ni0": 1.515}
    psf = pytest.importorskip("psfmodels").make_psf(11, 51, dxy=0.08, dz=0.25, **optics)
    light = ndimage.gaussian_filter(1.0 * (rng.random((6, 32, 40)) < 0.004), (0.5, 1, 1))
    light *= 3000 / light.max()
    image = 100 + 2 * rng.poisson(5 + signal.fftconvolve(light, psf / psf.sum(), "same"))
    return Scene(image.astype(np.uint16), psf, 110 + 2 * light)


def write_calibrated(path):
    """A three-channel OME-TIFF that states its voxel size, objective and wavelengths."""
    data = np.stack([widefield(nm).image for nm in (460, 520, 670)])
    channels = "".join(
        f'<Channel ID="Channel:0:{i}" Name="{name}" SamplesPerPixel="1" EmissionWavelength="{nm}"/>'
        for i, (name, nm) in enumerate((("DAPI", 460), ("GFP", 520), ("Cy5", 670)))
    )
    xml = (
        '<?xml version="1.0" encoding="UTF-8"?>'
        '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">'
        '<Instrument ID="Instrument:0"><Objective ID="Objective:0" LensNA="1.4" Immersion="Oil"/>'
        '</Instrument><Image ID="Image:0"><InstrumentRef ID="Instrument:0"/>'
        '<ObjectiveSettings ID="Objective:0" RefractiveIndex="1.515"/>'
        '<Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint16" SizeX="40" SizeY="32" '
        'SizeZ="6" SizeC="3" SizeT="1" PhysicalSizeX="0.08" PhysicalSizeY="0.08" '
        f'PhysicalSizeZ="0.25">{channels}<TiffData/></Pixels></Image></OME>'
    )
    tifffile.imwrite(path, data, description=xml, metadata=None, photometric="minisblack")
    return data
