"""Time one restoration in this process, with whichever release is on the path.

It uses only public names that the compared release has too. The argument is a folder with
`work.npz` and `work.json`, and the result is left there. The seconds and the peak memory beyond the
loaded libraries and the image are printed, and last whether kernels were compiled meanwhile.
"""

import json
import sys
import threading
import time
import warnings
from pathlib import Path

import numpy as np
import psutil
from numba.core.event import install_recorder

from napari_hessian_deconv import (
    ImageData,
    Metadata,
    PsfSource,
    Recipe,
    Result,
    Settings,
    restore,
    restore_image,
)


def work(image: np.ndarray, psf: np.ndarray, keywords: dict) -> Result:
    if "optics" not in keywords:
        return restore(image, psf, **keywords)
    others = dict(keywords)
    metadata = Metadata("ZYX", dict(zip("ZYX", others.pop("voxel_size"), strict=True)))
    source = PsfSource(optics=(others.pop("optics"),))
    return restore_image(ImageData(image, metadata), Recipe(Settings(**others), source))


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
    with install_recorder("numba:compile") as compiled:
        result = work(image, psf, keywords)
    seconds, cpu = time.perf_counter() - begin, time.process_time() - cpu
    done.set()
    print(
        json.dumps(
            [seconds, max(samples) - samples[0], result.iterations, cpu, len(compiled.buffer)]
        )
    )
    np.save(folder / "result.npy", result.image)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
