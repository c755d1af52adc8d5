"""Stage-scanned and STED recordings, made with scalar physics that is not the product's."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, signal

from napari_hessian_deconv import Optics
from napari_hessian_deconv.optics import scenes


def focus(na, index, wavelength, pixel, defocus=(0.0,), plate=None, size=128):
    """The intensity of an aplanatic focus on axes (z, y, x). `plate` multiplies the pupil."""
    ky, kx = np.meshgrid(*[fft.fftfreq(size, pixel) * wavelength] * 2, indexing="ij")
    sine = np.hypot(ky, kx)
    cosine = np.sqrt(1 - np.minimum(sine, na) ** 2 / index**2)
    pupil = (sine < na) / np.sqrt(cosine) * (plate(sine / na, np.arctan2(ky, kx)) if plate else 1)
    waves = np.exp(2j * np.pi * index / wavelength * np.multiply.outer(defocus, cosine))
    return fft.fftshift(np.abs(fft.ifft2(pupil * waves)) ** 2, (1, 2))


def middle(array, reach):
    """The square within `reach` of the origin of each plane."""
    span = slice(array.shape[-1] // 2 - reach, array.shape[-1] // 2 + reach + 1)
    return array[..., span, span]


def on_pixels(light):
    """Summed over each pixel of each plane, and normalised."""
    spectrum = fft.fft2(light) * np.outer(*(np.sinc(fft.fftfreq(n)) for n in light.shape[-2:]))
    light = fft.ifft2(spectrum).real.clip(0)
    return light / light.sum()


def camera(photons, rng):
    counts = rng.poisson(photons.clip(0)) + rng.normal(0, 1.5, photons.shape)
    return np.rint(2 * counts + 100).astype(np.uint16)


def gain_db(restored, observed, truth):
    """Of the share of the truth's variance that is left unexplained."""
    before, after = (
        1 - np.corrcoef(x.ravel(), truth.ravel())[0, 1] ** 2 for x in (observed, restored)
    )
    return float(10 * np.log10(before / after))


@dataclass(frozen=True)
class Scan:
    """A light sheet through which the stage moves the sample."""

    angle: float = 32.8
    scan: str = "-x"
    step: float = 0.35
    pixel: float = 0.1
    sheet: float = 1.2

    @property
    def voxel(self):
        return self.step, self.pixel, self.pixel

    @property
    def upright_voxel(self):
        return self.step * np.sin(np.radians(self.angle)), self.pixel, self.pixel

    @property
    def shear(self):
        return int(f"{self.scan[0]}1") * self.step * np.cos(np.radians(self.angle)) / self.pixel

    @property
    def optics(self):
        stage = {"sheet_angle_deg": self.angle, "scan": self.scan}
        return Optics("light-sheet", 1.0, 525, immersion_index=1.333, sheet_um=self.sheet, **stage)

    def psf(self, dz=None):
        """Upright, on planes `dz` apart."""
        dz = dz or self.upright_voxel[0]
        z = np.arange(-(reach := round(1.2 * self.sheet / dz)), reach + 1) * dz
        sheet = 0.5 ** (2 * z / self.sheet) ** 2
        return on_pixels(middle(focus(1.0, 1.333, 0.525, self.pixel, z), 14) * sheet[:, None, None])

    def scanned(self, upright, length):
        """What the camera's `length` pixels see of a stack, along the axis of the scan."""
        axis = "zyx".index(self.scan[1])
        slant = np.eye(2)[axis - 1] * self.shear
        planes = [
            ndimage.shift(plane, slant * (k - len(upright) // 2), order=5)
            for k, plane in enumerate(upright)
        ]
        first = upright.shape[axis] // 2 - length // 2
        return np.take(planes, range(first, first + length), axis)

    def record(self, shape=(24, 48, 64), photons=200, draw=scenes.filaments, seed=0):
        """A stack whose last length is along the scan, and its truth."""
        rng = np.random.default_rng(seed)
        wide = shape[0] + 8, shape[1], shape[2] + round(abs(self.shear) * (shape[0] + 8)) + 16
        scene = draw(wide, self.upright_voxel, rng)
        scene = scene.swapaxes(1, 2) if "y" in self.scan else scene
        light = signal.fftconvolve(scene, self.psf(), "same")
        light, truth = (self.scanned(one, shape[2])[4:-4] for one in (light, scene))
        return camera(photons * light / light.max(), rng), truth


def sted_psf(factor, pixel=0.02, share=0.0, defocus=(0.0,), reach=32):
    """At 640, 670 and 775 nm, with NA 1.4 and a pinhole of one Airy unit."""

    def beam(wavelength, plate=None, at=defocus):
        return focus(1.4, 1.515, wavelength, pixel, at, plate, 256)

    y, x = np.ogrid[-32:33, -32:33]
    pinhole = np.hypot(y, x)[None] * pixel < 0.61 * 0.67 / 1.4
    spot = beam(0.64) * signal.fftconvolve(beam(0.67), pinhole, "same", axes=(1, 2))

    def vortex(_, azimuth):
        return np.exp(1j * azimuth)

    def top_hat(radius, _):
        return np.where(radius < 0.745, -1, 1)

    depletion = (1 - share) * beam(0.775, vortex) / beam(0.775, vortex, (0.0,)).max()
    if share:
        depletion += share * beam(0.775, top_hat) / beam(0.775, top_hat, (0.5, 0.55, 0.6)).max()
    psf = middle(spot / (1 + factor * depletion), reach)
    return on_pixels(psf if len(psf) > 1 else psf[0])


def sted_optics(**more):
    return Optics("sted", 1.4, 670, 640, 1.515, pinhole_au=1, depletion_nm=775, **more)


def molecules(shape, _, rng):
    """Clusters of a few dyes each."""
    count = np.prod(shape) // 250
    scene = np.zeros(shape)
    scene[tuple(rng.integers(0, shape, (count, len(shape))).T)] = rng.gamma(2, size=count)
    return ndimage.gaussian_filter(scene, 0.6) + 0.002


def record_sted(psf, size=128, photons=50, draw=molecules, seed=0):
    """Photon counts, and the truth. The built-in scenes are shrunk to a third."""
    rng, rim = np.random.default_rng(seed), len(psf) // 2
    scene = draw((size + 2 * rim,) * 2, (0.06, 0.06), rng)
    light = signal.fftconvolve(scene, psf, "valid").clip(0)
    return rng.poisson(photons * light / light.max()).astype(np.uint16), scene[rim:-rim, rim:-rim]
