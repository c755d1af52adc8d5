"""One calibration for a whole experiment, and a tau that is saved with what gives it meaning."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

from napari_hessian_deconv import Calibration, Camera, load_recipe, read_image, restore
from tests.pipeline.scenes import acquire, gaussian, save

PSF = gaussian(1.3, 1.3, radius=5)
CONTROL = acquire((64, 64))
TREATED = np.hstack([CONTROL[:, :44], 100 + 6 * (acquire((64, 20), seed=1) - 100)])
BLUR = "--psf psf.tif --no-prepare-psf"


@pytest.fixture(autouse=True)
def files(tmp_path):
    for name, image in {"in/control": CONTROL, "in/treated": TREATED, "psf": PSF}.items():
        save(tmp_path / f"{name}.tif", image)


def record(path):
    return read_image(path).provenance


def test_a_saved_calibration_restores_another_file_as_the_function_does(run):
    run(f"restore in/control.tif {BLUR} -o a.tif --save-calibration scope.json")
    assert (
        "calibration's"
        in run(f"restore in/treated.tif {BLUR} -o b.tif --calibration scope.json").out
    )
    assert record("a.tif")["tau"] == record("b.tif")["tau"]
    expected = restore(TREATED, PSF, calibration="scope.json").image
    np.testing.assert_allclose(tifffile.imread("b.tif"), expected, rtol=1e-3)


def test_another_calibration_is_replaced_only_on_request(run):
    run(f"restore in/control.tif {BLUR} --save-calibration scope.json")
    first = Calibration.load("scope.json").tau
    assert (
        "--overwrite" in run(f"restore in/treated.tif {BLUR} --save-calibration scope.json", 1).err
    )
    assert Calibration.load("scope.json").tau == first


def test_a_comparable_folder_shares_one_calibration_also_with_files_that_come_later(run):
    run(f"restore in {BLUR} -o out --comparable")
    save(Path("in/late.tif"), CONTROL[::-1] // 2 + 50)
    assert "earlier run" in run(f"restore in {BLUR} -o out --comparable").out
    paths = sorted(Path("out").glob("*.tif"))
    assert len(paths) == 3 and len({str(record(path)["tau"]) for path in paths}) == 1
    control, _, treated = (tifffile.imread(path)[:, :24] for path in paths)
    assert np.std(control - treated) < 0.02 * control.std()


def test_a_missing_calibration_stops_a_batch_before_any_work(run):
    assert "none.json" in run(f"restore in {BLUR} -o out --calibration none.json", 1).err
    assert not list(Path().glob("out/*.tif"))


def test_a_tau_is_saved_with_each_channels_noise_model(run):
    save(Path("two.ome.tif"), np.stack([CONTROL, 3 * CONTROL]), "CYX")
    run(f"restore two.ome.tif {BLUR} -o a.tif --tau 0.002 0.001 --save-settings s.toml")
    saved = load_recipe("s.toml").settings
    assert all(isinstance(one, Camera) for one in saved.noise)
    assert saved.noise[1].gain == pytest.approx(3 * saved.noise[0].gain, rel=0.1)
    assert saved.brightness[1] == pytest.approx(3 * saved.brightness[0], rel=0.1)
    run("restore two.ome.tif -o b.tif --settings s.toml")
    np.testing.assert_allclose(tifffile.imread("b.tif"), tifffile.imread("a.tif"), rtol=1e-3)
