"""No fault of numba's cache stops a kernel."""

import numba
import numpy as np
import pytest
from numba.core.caching import IndexDataCacheFile

from bounded_sec import jit


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def sums_as_a_new_process_finds_them():
    sums = np.zeros(2)
    jit._MachineCode.__wrapped__(jit._add_by)(np.array([0, 1, 0]), np.array([1.0, 2, 4]), sums)
    return sums.tolist()


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_compiled_afresh(suffix, cache):
    sums_as_a_new_process_finds_them()
    [path] = cache.rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[:40])
    assert sums_as_a_new_process_finds_them() == [5, 2]
    assert not path.exists()


def test_a_cache_that_cannot_be_written_is_done_without(cache, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "save", full)
    assert sums_as_a_new_process_finds_them() == [5, 2]
    assert not list(cache.rglob("*.nbc"))
