"""A decimal comma is never taken for two numbers, in a flag, a settings file or a typed field."""

import pytest

from napari_hessian_deconv import load_recipe
from napari_hessian_deconv.gui.panels import typed


def settings(tmp_path, text):
    (tmp_path / "s.toml").write_text(f"format_version = 1\n{text}\n", "utf-8")
    return load_recipe(tmp_path / "s.toml")


@pytest.mark.parametrize(
    ("flag", "remedy"),
    [
        ("--tau 0,5", "0.5 with a decimal point, or 0 5"),
        ("--tau=0,5", "0.5"),
        ("--tau 1,5e-3", "1.5e-3"),
        ("--tau 0,5,0,25", "0.5"),
        ("--tau 0.1 2,5", "2.5"),
        ("--tau '1,5 auto'", "1.5"),
        ("--tau ,5", ".5"),
        ("--p 1,5", "1.5"),
        ("--tol 0,001", "0.001"),
        ("--max-iter 1,000", "1000"),
        ("--saturation 4,095", "4095"),
        ("--na 1,4", "1.4"),
        ("--sample-index 1,333", "1.333"),
        ("--depth-um 12,5", "12.5"),
        ("--coma-x-rad -0,5", "-0.5"),
        ("--emission-nm 520,5", "520.5"),
        ("--fwhm-um 1,5", "1.5"),
        ("--voxel-size 0,1", "0.1"),
        ("--voxel-size 1,5 2", "1.5"),
        ("--psf-voxel-size 0,3 0,1 0,1", "0.3"),
        ("--noise 2,5 100", "2.5"),
        ("--bounds 0,5 100", "0.5"),
        ("--leave-out 12,5 40", "12.5"),
        ("--bead-um 0,1", "0.1"),
        ("--memory 1,5GB", "1.5"),
    ],
)
def test_a_flag_that_can_be_read_in_two_ways_says_so(run, flag, remedy):
    said = run(f"restore {flag} --save-settings s.toml", 2).err
    assert "ambiguous" in said and flag[:3] in said and remedy in said


@pytest.mark.parametrize(
    "line",
    [
        "simulate a.tif -o b.tif --bsnr 22,5",
        "simulate a.tif -o b.tif --camera 2,5 100",
        "score a.tif --truth b.tif --data-range 1,5",
        "psf --voxel-size 0,1 0,1",
    ],
)
def test_so_do_the_other_commands(run, line):
    assert "decimal point" in run(line, 2).err


@pytest.mark.parametrize(
    ("flag", "text"),
    [
        ("--tau 0 5", "[restore]\ntau = [0, 5]  # not 0,5"),
        ("--tau 0, 5", "[restore]\ntau = [0.0,5]"),
        ("--tau 0,0.5", "[restore]\ntau = [0,0.5]"),
        ("--tau 1.0,2", "[restore]\ntau = [1,2]"),
        ("--tau 1e-1,2", "[restore]\ntau = [1e-1,2]"),
        ("--tau auto,2", '[restore]\ntau = ["auto",2]'),
        ("--tau '1 ,2'", "[restore]\ntau = [1 ,2]"),
        ("--tau 1,2,3", "[restore]\ntau = [1,2,3]"),
        ("--bounds 0,255", "[restore]\nbounds = [0,255]"),
        ("--noise 2,0,1", "[restore]\nnoise = {gain=2,offset=0,read_noise=1}"),
        ("--voxel-size 1,1", "[restore]\nvoxel_size = [1,1]"),
        ("--only T=0,C=1", "[input]\nonly = {T=0,C=1}"),
        ("--mask 0,5.tif", '[input]\nmask = "0,5.tif"'),
        (
            "--beads 'a = [0,5 1].tif' --leave-out 0,5 --leave-out 3,4",
            '[psf]\nsource = "beads"\nfiles = ["a = [0,5 1].tif"]\nleave_out = [[0,5], [3,4]]',
        ),
        (
            "--emission-nm 420,700",
            "[[psf.optics]]\nemission_nm = 420\n[[psf.optics]]\nemission_nm = 700",
        ),
    ],
)
def test_lists_are_still_lists(run, tmp_path, flag, text):
    run(f"restore {flag} --save-settings saved.toml")
    assert load_recipe(tmp_path / "saved.toml") == settings(tmp_path, text)


@pytest.mark.parametrize(
    "text",
    [
        "[restore]\ntau = [0,5]",
        "[restore]\ntau = [0,05]",
        "[restore]\ntau = [\n  1,5,\n  2,5,\n]",
        '[restore]\ntau = "0,5"',
        '[restore]\ntau = ["0,5", "auto"]',
        "[restore]\ntol = '0,01'",
        "[restore]\nnoise = [2,5, 100]",
        "[restore]\nnoise = { gain = 2,5 }",
        "[restore]\nvoxel_size = [0,3, 0,1, 0,1]",
        "[psf]\noptics = { fwhm_um = [0,25] }",
        '[psf.optics]\nsample_index = "1,33"',
        '[psf]\nsource = "beads"\nleave_out = [[1, 2], [12,5, 40]]',
        '[resources]\nmemory = "1,5GB"',
    ],
)
def test_a_settings_file_asks_for_a_decimal_point(tmp_path, text):
    with pytest.raises(ValueError, match=r"line \d.*decimal point"):
        settings(tmp_path, text)


@pytest.mark.parametrize(
    ("read", "text"),
    [
        (typed.number, "65,535"),
        (typed.number, "1,500"),
        (typed.whole, "1,000"),
        (typed.whole, "1.000"),
        (typed.lengths, "1,5 0.1"),
    ],
)
def test_a_typed_field_that_can_be_read_in_two_ways_says_so(read, text):
    with pytest.raises(ValueError, match="ambiguous"):
        read(text)


@pytest.mark.parametrize(("text", "value"), [("0,5", 0.5), ("0,125", 0.125), ("1,515", 1.515)])
def test_a_field_for_one_number_takes_a_decimal_comma(text, value):
    assert typed.number(text) == value
