import pickle
import tracemalloc

import dask.array as da
import numpy as np
import psutil
import pytest
import tifffile
import zarr

from napari_hessian_deconv.io.read import ReadError, read_image
from tests.io.files import noise

SAVERS = {
    "plain.tif": tifffile.imwrite,
    "imagej.tif": lambda path, data: tifffile.imwrite(
        path, data, imagej=True, truncate=True, byteorder=">"
    ),
    "strips.tif": lambda path, data: tifffile.imwrite(path, data, compression="zstd"),
    "tiles.ome.tif": lambda path, data: tifffile.imwrite(
        path, data, compression="zstd", tile=(256, 256)
    ),
    "a.npy": np.save,
    "a.zarr": lambda path, data: zarr.create_array(
        path, data=data, chunks=(*[1] * (data.ndim - 2), 512, 512)
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("shape", [(4500, 4300), (40, 700, 650)])
def test_a_tile_of_a_large_image_reads_little_else(tmp_path, name, shape):
    data = np.resize(noise(10007), shape)
    SAVERS[name](tmp_path / name, data)
    lazy = pickle.loads(pickle.dumps(read_image(tmp_path / name).data))
    assert isinstance(lazy, da.Array)
    tile = np.s_[2000:2100, 4000:4300] if len(shape) == 2 else np.s_[5:8, 600:, 100:200]
    tracemalloc.start()
    block = lazy[tile].compute(scheduler="synchronous")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(block, data[tile])
    assert peak < data.nbytes / 4
    np.testing.assert_array_equal(lazy.compute(), data)


@pytest.mark.slow
def test_worker_processes_read_for_themselves(tmp_path):
    distributed = pytest.importorskip("distributed")
    data = noise((5, 30, 40))
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        for name, save in SAVERS.items():
            save(tmp_path / name, data)
            lazy = read_image(tmp_path / name, lazy=True).data
            np.testing.assert_array_equal(client.compute(lazy[1:, ::2]).result(), data[1:, ::2])


@pytest.mark.slow
def test_no_file_stays_open(tmp_path):
    images = []
    for index in range(200):
        name = list(SAVERS)[index % len(SAVERS)]
        SAVERS[name](tmp_path / f"{index}{name}", noise((8, 8)))
        images.append(read_image(tmp_path / f"{index}{name}", lazy=True))
        images[-1].data.compute()
    assert not [file for file in psutil.Process().open_files() if str(tmp_path) in file.path]


@pytest.mark.parametrize("name", SAVERS)
def test_a_file_that_is_replaced_after_opening(tmp_path, name):
    SAVERS[name](tmp_path / name, noise((8, 8)))
    lazy = read_image(tmp_path / name, lazy=True).data
    (tmp_path / name).rename(tmp_path / "moved")
    with pytest.raises(ReadError, match="no such file"):
        lazy.compute()
    SAVERS[name](tmp_path / name, noise((30, 30)))
    with pytest.raises(ReadError, match="changed since"):
        lazy.compute()
