"""What tasks share. Each race is staged by having one task act in the midst of another."""

from dataclasses import replace

import numpy as np
import pytest

from napari_hessian_deconv import Metadata, Recipe
from napari_hessian_deconv._estimate import channel
from napari_hessian_deconv._spec.result import done
from napari_hessian_deconv.gui.work import cache as caching
from napari_hessian_deconv.gui.work.cache import Cache
from napari_hessian_deconv.gui.work.layer_image import LayerImage
from napari_hessian_deconv.gui.work.methods import Strength
from napari_hessian_deconv.gui.work.request import Painted, Request
from napari_hessian_deconv.gui.work.workers import CancelToken
from napari_hessian_deconv.optics._fit import fit
from napari_hessian_deconv.pipeline.recipe import PsfSource
from tests.gui import scenes

TOKEN = CancelToken(lambda *_: None)


def masked_request():
    scene = scenes.spots()
    return Request(
        LayerImage((scene.image,), Metadata("YX"), identity="cells"),
        Recipe(psf=PsfSource("file")),
        (LayerImage((scene.psf,), Metadata("YX"), identity="psf"),),
        Painted(np.zeros(scene.image.shape, np.uint8), "mask"),
        (Strength(value=0.01),),
        {"Y": 0, "X": 0},
    )


def stack_request(name):
    metadata = Metadata("ZYX", {"Z": 0.2, "Y": 0.1, "X": 0.1})
    optics = {"numerical_aperture": 1.2, "emission_nm": 520}
    return Request(
        LayerImage((scenes.spots((4, 16, 16)).image,), metadata, identity=name),
        Recipe(psf=PsfSource("optics", optics=(optics,))),
        (),
        None,
        (Strength(value=0.01),),
        dict.fromkeys("ZYX", 0),
    )


def test_what_was_found_under_an_earlier_mask_does_not_reach_a_run(monkeypatch):
    cache, request, tune = Cache(), masked_request(), channel.measure

    def paint_and_run_meanwhile(*arguments, **keywords):
        monkeypatch.undo()
        found = tune(*arguments, **keywords)
        request.painted.labels[:, :30] = 1
        cache.plan(request, TOKEN, afresh=True)
        return found

    monkeypatch.setattr(channel, "measure", paint_and_run_meanwhile)
    outdated = cache.tuning(request, 0, TOKEN)
    assert cache.known(request, 0, searched=False) is None
    assert cache.tuning(request, 0, TOKEN) == Cache().tuning(request, 0, TOKEN) != outdated


def test_a_run_makes_its_psf_again_only_if_that_was_edited(monkeypatch):
    cache, request, made, make = Cache(), masked_request(), [], caching.make_recording
    monkeypatch.setattr(caching, "make_recording", lambda *a, **k: made.append(1) or make(*a, **k))
    cache.tuning(request, 0, TOKEN)
    cache.plan(request, TOKEN, afresh=True)
    assert len(made) == 1 and cache.known(request, 0, searched=False)
    request.psf_sources[0].parts[0][:] = scenes.spots(sigma=1).psf
    cache.plan(request, TOKEN, afresh=True)
    assert len(made) == 2 and cache.known(request, 0, searched=False) is None


@pytest.mark.parametrize(("others", "running"), [(1, False), (9, True)])
def test_a_fit_is_kept_when_the_user_turns_to_other_images_meanwhile(monkeypatch, others, running):
    cache, request, fits = Cache(), stack_request("first"), []

    def obstacle(optics, *_):
        fits.append(optics)
        for number in range(others):
            cache.plan(replace(request, source=replace(request.source, identity=number)), TOKEN)
        return done("psf-kept", "It was kept.")

    monkeypatch.setattr(fit, "obstacle", obstacle)
    planned = cache.plan(request, TOKEN) if running else None
    cache.prepare(request, 0, TOKEN)
    assert cache.prepared(request, 0) and cache.plan(request, TOKEN).fits
    cache.tuning(request, 0, TOKEN)
    assert len(fits) == 1 and (planned is None or planned.fits)
