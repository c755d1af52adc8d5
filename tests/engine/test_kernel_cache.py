"""A cache of compiled kernels that fails costs time, and never the run."""

import errno
import runpy

import pytest
from numba.core import caching, config


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Defines a kernel as a new process would, with its cache in an empty folder."""
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path / "cache"))
    source = tmp_path / "adding.py"

    def fresh(step):
        text = "from napari_hessian_deconv._core.cpu.common import kernel\n"
        text += f"@kernel\ndef add(x):\n    return x + {step}\n"
        if not source.exists() or source.read_text() != text:
            source.write_text(text)
        return runpy.run_path(str(source), run_name=__name__)["add"]

    return fresh


def over_quota(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_a_kernel_is_kept_for_the_next_run(fresh):
    assert fresh(1)(2) == 3
    again = fresh(1)
    assert again(2) == 3 and again.stats.cache_hits


@pytest.mark.parametrize("step", ["_open_for_write", "_save_data", "_load_index"])
def test_a_cache_that_takes_or_gives_nothing(fresh, monkeypatch, step):
    monkeypatch.setattr(caching.IndexDataCacheFile, step, over_quota)
    assert fresh(1)(2) == 3


def test_a_save_that_fails_halfway_does_not_bring_back_an_older_kernel(fresh, monkeypatch):
    assert fresh(1)(2) == 3
    monkeypatch.setattr(caching.IndexDataCacheFile, "_save_data", over_quota)
    assert [fresh(10)(2), fresh(10)(2)] == [12, 12]


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("length", [0, 40])
def test_a_cache_that_was_cut_short(fresh, tmp_path, pattern, length):
    fresh(1)(2)
    (file,) = tmp_path.rglob(pattern)
    file.write_bytes(file.read_bytes()[:length])
    assert fresh(1)(2) == 3
