"""A hypothesis strategy for recipes that use every kind of value."""

import math
from pathlib import Path

from hypothesis import strategies as st

from napari_hessian_deconv import Camera, Settings
from napari_hessian_deconv.pipeline.recipe import PsfSource, Recipe

numbers = st.floats(1e-9, 1e9)
taus = st.just("auto") | numbers
cameras = st.builds(Camera, numbers, st.floats(-9, 9), numbers)
lengths = st.none() | st.lists(numbers, min_size=2, max_size=3)
paths = st.text("aµ \"'$#&-,", min_size=1).map(
    lambda name: Path("/data").absolute() / f"{name}.tif"
)

settings = st.builds(
    Settings,
    regularizer=st.sampled_from(["hessian", "tv", "affine-tv"]),
    p=st.sampled_from([1, 1.5, 2, math.inf]),
    tau=taus | st.lists(taus, min_size=2, max_size=3),
    noise=st.sampled_from(["auto", "poisson"])
    | cameras
    | st.lists(cameras | st.just("gaussian"), min_size=2, max_size=3),
    saturation=st.sampled_from(["auto", None, 4095]),
    adaptive=st.sampled_from(["auto", True, False]),
    bounds=st.sampled_from(["auto", None, (0, None), (None, 1e-7), (-1e-7, 2)]),
    voxel_size=lengths,
    axes=st.sampled_from([None, "TZCYX"]),
    max_iter=st.none() | st.integers(1, 999),
    tol=st.sampled_from([None, 0, 1e-5]),
    seed=st.sampled_from([None, 0, 7]),
    preconditioner=st.sampled_from(["circulant", "none"]),
    deterministic=st.booleans(),
    corrections=st.sampled_from(["auto", True, False, ("borders",), ("hot-pixels", "stripes")]),
    bleach_correction=st.booleans(),
    refine_psf=st.sampled_from(["auto", True, False]),
    brightness=taus | st.lists(taus, min_size=2, max_size=3),
)
optics = st.fixed_dictionaries(
    {"emission_nm": st.floats(400, 700)},
    optional={
        "model": st.sampled_from(["confocal", "gaussian"]),
        "fwhm_um": st.sampled_from([0.2, (0.6, 0.2, 0.2)]),
    },
)
sources = st.one_of(
    st.just(PsfSource("none")),
    st.builds(
        PsfSource, optics=st.lists(optics, max_size=3, unique_by=lambda one: one["emission_nm"])
    ),
    st.builds(
        PsfSource,
        st.sampled_from(["file", "beads"]),
        st.lists(paths, min_size=1, max_size=2),
        voxel_size_um=lengths,
        prepare=st.booleans(),
        plane=st.sampled_from(["focal", "projection"]),
    ),
    st.builds(
        PsfSource,
        st.just("beads"),
        st.lists(paths, min_size=1, max_size=1),
        st.lists(optics, max_size=1),
        bead_um=st.none() | numbers,
        fit_beads=st.just(True),
        leave_out=st.lists(st.tuples(numbers, numbers), max_size=2),
    ),
)
recipes = st.builds(
    Recipe,
    settings,
    sources,
    plane_by_plane=st.booleans(),
    series=st.sampled_from([None, 0, 2]),
    only=st.sampled_from([{}, {"T": 0}, {"T": 3, "C": 1}]),
    mask=st.none() | paths,
    dark=st.none() | paths,
    flat=st.none() | paths,
    calibration=st.none() | paths,
    comparable=st.booleans(),
    dtype=st.sampled_from(["float32", "uint16"]),
    format=st.sampled_from([None, "ome-zarr"]),
    memory=st.sampled_from([None, "4 GB"]),
)
