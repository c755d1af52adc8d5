"""Time one restoration in this process, with whichever release is on the path.

It uses only what the first release offers. The argument is a folder with `work.npz` and
`work.json`; the seconds and the peak memory beyond the loaded libraries and the image are printed.
"""

import json
import sys
import threading
import time
import warnings
from pathlib import Path

import numpy as np
import psutil

from napari_hessian_deconv import restore
from napari_hessian_deconv.io.image import ImageData, Metadata
from napari_hessian_deconv.pipeline._prepare import restore_image
from napari_hessian_deconv.pipeline.recipe import PsfSource, Recipe


def work(image: np.ndarray, psf: np.ndarray, keywords: dict) -> int:
    if "optics" not in keywords:
        return restore(image, psf, **keywords).iterations
    metadata = Metadata("ZYX", dict(zip("ZYX", keywords["voxel_size"], strict=True)))
    recipe = Recipe(psf=PsfSource(optics=(keywords["optics"],)))
    return restore_image(ImageData(image, metadata), recipe).iterations


def main(folder: Path) -> None:
    warnings.simplefilter("ignore")
    keywords = json.loads((folder / "work.json").read_text())
    with np.load(folder / "work.npz") as arrays:
        image, psf = arrays["image"], arrays["psf"]
    work(image[:12, :48, :48], psf, keywords)  # Compiles the kernels, or loads them.
    process, done = psutil.Process(), threading.Event()
    samples = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.01):
            samples.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    begin, cpu = time.perf_counter(), time.process_time()
    iterations = work(image, psf, keywords)
    seconds, cpu = time.perf_counter() - begin, time.process_time() - cpu
    done.set()
    print(json.dumps([seconds, max(samples) - samples[0], iterations, cpu]))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
