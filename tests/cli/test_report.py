import csv
import re
import sys
from dataclasses import replace

import numpy as np
import pytest

from napari_hessian_deconv import (
    Alignment,
    Channel,
    Recipe,
    read_image,
    resolution,
    run_batch,
    write_image,
)
from napari_hessian_deconv.cli.main import main
from napari_hessian_deconv.pipeline._report import sheet
from tests.experiment import FIELD, FILES, METADATA, Page, write_experiment


def restore(*words):
    return main(["restore", *map(str, words)])


def write_one(path, metadata=METADATA):
    image = FIELD.record(3 * FIELD.light(0)[0], 0)
    write_image(path, image, metadata, dtype="uint16")
    return path


@pytest.mark.slow
def test_control_and_treated_folders_go_to_one_report(tmp_path, capsys):
    raw, report = write_experiment(tmp_path / "raw"), tmp_path / "pages" / "report.html"
    (raw / "treated" / "broken.tif").write_text("not an image")
    output = raw / "restored"
    words = raw, "-o", output, "--comparable", "--report", report
    assert restore(*words) == 1
    results = [read_image(output / f"{name}_restored.ome.tif") for name in FILES]
    assert len({result.provenance["tau"][0] for result in results}) == 1
    control, treated = (one.data.mean() - (100 + 2 * FIELD.background) for one in results[::2])
    assert treated / control == pytest.approx(0.5, abs=0.05)

    page = Page(report)
    assert page.headings == ["treated/broken.tif", *(f"{FILES[n]}.ome.tif" for n in (3, 0, 1, 2))]
    assert len(page.pictures) == 8 and all(one.startswith("data:") for one in page.pictures)
    assert len(set(re.findall(r"After; (\S+ to \S+)", page.text))) == 1
    assert "finer than the PSF passes" in page.text
    assert page.text.count("Images were deconvolved") == 1 and "One calibration" in page.text

    # A second run restores nothing, not even its own results, and has the same to report.
    capsys.readouterr()
    assert restore(*words) == 1
    assert "0 restored, 4 finished earlier, 1 failed" in capsys.readouterr().out
    assert Page(report).text == page.text
    with (output / "deconvolution-results.csv").open(encoding="utf-8-sig") as file:
        listed = sorted(row["result"] for row in csv.DictReader(file))
    assert listed == ["", *(f"{name}_restored.ome.tif" for name in FILES)]


def test_a_results_page_gives_its_own_figures_and_keeps_names_as_text(tmp_path, capsys):
    name = "a&b.tif" if sys.platform == "win32" else "<img src=x onerror=alert(1)>.tif"
    source, output = write_one(tmp_path / name), tmp_path / "out.ome.tif"
    flags = "--strength", 0.1, "--noise", "2,100,1.5", "--report", tmp_path / "r.html"
    assert restore(source, "-o", output, *flags) == 0
    page, before, after = Page(tmp_path / "r.html"), read_image(source).data, read_image(output)
    assert f"Deconvolution of {name}" in page.text and "script" not in page.tags
    assert len(page.pictures) == 4 and all(one.startswith("data:") for one in page.pictures)
    assert page.numbers(r"Resolution before +([\d.]+) µm") == [
        pytest.approx(resolution(before, (0.07, 0.07)).lateral_um, rel=0.01)
    ]
    (dark,) = page.numbers(r"dark level of ([\d.]+)")
    kept = 100 * (after.data.mean() - dark) / (before.mean() - dark)
    assert page.numbers(r"Light kept +([\d.]+)%") == [pytest.approx(kept, abs=0.1)]
    assert page.numbers(r"τ = ([\d.e-]+) ") == [pytest.approx(after.provenance["tau"][0], rel=1e-3)]
    for words in ("Poisson deviance", "Frobenius", "NA 1.3", "0.1 times", "TIP.2013.2237919"):
        assert words in page.text
    share, length = re.search(r'width:([\d.]+)%"><b>([\d.]+)&nbsp;µm', page.source).groups()
    assert float(share) / 100 * 84 * 0.07 == pytest.approx(float(length), rel=1e-3)
    assert "too low" in page.text and "Warning: The strength is too low" in capsys.readouterr().out

    assert main(["info", str(output)]) == 0
    said = capsys.readouterr().out
    assert "(0.1 times the automatic one)." in said and "{" not in said


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "said", "unsaid"),
    [
        (["--solver", "richardson-lucy"], "Richardson-Lucy iterations [1, 2]", "minimises"),
        (["--regularizer", "tv", "--noise", "gaussian"], "half the squared difference", "floor"),
        (["--zoom", "2", "--tau", "0.003", "--p", "1"], "nuclear norm", "automatically"),
        (["--no-psf"], "compares the recording with x,", "point-spread"),
    ],
)
def test_the_paragraph_states_the_method_that_was_used(tmp_path, flags, said, unsaid):
    source, report = write_one(tmp_path / "a.ome.tif"), tmp_path / "r.html"
    assert restore(source, "-o", tmp_path / "out", *flags, "--report", report) == 0
    assert said in Page(report).text and unsaid not in Page(report).text


@pytest.mark.slow
def test_a_large_stack_with_channels_and_time_is_shown_from_the_side(tmp_path, monkeypatch):
    field = replace(FIELD, planes=10, side=60, pixel_um=0.1, confocal=True)
    light = [field.light(seed)[0] for seed in (0, 1)]
    data = np.array([[field.record(gain * one, gain) for one in light] for gain in (1, 4)])
    metadata = replace(
        METADATA,
        axes="TCZYX",
        voxel_size_um={"Z": 0.2, "Y": 0.1, "X": 0.1},
        channels=(Channel("<b>GFP", 520, 488), Channel("YFP", 530, 488)),
        modality="confocal",
    )
    write_image(source := tmp_path / "a.ome.tif", data, metadata, dtype="uint16")
    monkeypatch.setattr(sheet, "MOST_VOXELS", 25_000)
    flags = "--no-refine-psf", "--effort", "quick", "--report", tmp_path / "r.html"
    assert restore(source, "-o", tmp_path / "out", *flags) == 0
    page = Page(tmp_path / "r.html")
    assert page.text.count("After, xz") == 2 and len(page.pictures) == 14
    for words in ("T=1", "<b>GFP", "The evidence is from rows", "emission 530 nm for YFP"):
        assert words in page.text
    assert all(0.4 <= one < 1.2 for one in page.numbers(r"([\d.]+) µm along z"))
    assert "axially" in page.text


def told(folder, capsys, image, metadata, *flags):
    """The methods paragraph of a result, and what `info` says of it."""
    source, output, report = folder / "a.ome.tif", folder / "out.ome.tif", folder / "r.html"
    write_image(source, image, metadata, dtype="uint16", overwrite=True)
    assert restore(source, "-o", output, "--overwrite", *flags, "--report", report) == 0
    capsys.readouterr()
    assert main(["info", str(output)]) == 0
    paragraph = re.search("Images were deconvolved.*", Page(report).text).group()
    return paragraph, capsys.readouterr().out


@pytest.mark.slow
def test_the_term_along_time_and_the_drift_are_stated_if_they_were_used(tmp_path, capsys):
    light, metadata = 6 * FIELD.light(0)[0], replace(METADATA, axes="TYX")
    movie = np.array([FIELD.record(light[10:58, time : time + 48], time) for time in range(4)])
    flags = "--temporal", 2, "--stabilise", "--tau", 0.003
    paragraph, info = told(tmp_path, capsys, movie, metadata, *flags)
    assert "of x along time, with a strength of 2." in paragraph
    assert "strength of 2 along time" in info
    for text in (paragraph, info):
        assert "along x" in text and "was taken out" in text and "stabilise" not in text
    paragraph, _ = told(tmp_path, capsys, movie[0], METADATA, *flags)
    assert "along time" not in paragraph and "drift" not in paragraph


@pytest.mark.slow
def test_a_calibrations_alignment_and_crosstalk_are_stated(tmp_path, capsys):
    image = np.array([FIELD.record(6 * FIELD.light(n)[0][:48, :48], n) for n in (0, 1)])
    metadata = replace(METADATA, axes="CYX", channels=(Channel("GFP", 520), Channel("RFP", 590)))
    Alignment(((0, 0), (0.03, 0.07)), (0.07, 0.07)).save(beads := tmp_path / "beads.json")
    given = "--alignment", beads, "--crosstalk", "1,0,0.1,1", "--tau", 0.003
    saved = tmp_path / "scope.json"
    for flags in ((*given, "--save-calibration", saved), ("--calibration", saved)):
        for text in told(tmp_path, capsys, image, metadata, *flags):
            assert "70 nm along x, 30 nm along y" in text and "10.0% of" in text
            assert "shifts" not in text


def test_a_bad_name_for_the_report_is_refused_before_any_work(tmp_path):
    source = write_one(tmp_path / "a.ome.tif")
    (tmp_path / "mine.html").write_text("<p>notes</p>")
    for name, words in (
        ("a.ome.tif", "End its name in .html"),
        ("mine.html", "is not a report"),
        ("mine.html/r.html", "cannot be written"),
    ):
        with pytest.raises(ValueError, match=words):
            run_batch(source, tmp_path / "out", Recipe(), report=tmp_path / name)
    assert restore("--save-settings", tmp_path / "s.toml", "--report", tmp_path / "r.html") == 2
    assert {path.name for path in tmp_path.iterdir()} == {"a.ome.tif", "mine.html"}
