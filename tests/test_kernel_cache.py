"""Compiled loops run where Numba cannot write its cache."""

import numba
import numpy as np
import psutil
import pytest
from numba.core import event
from support import limited, undertrained

from sigbsde._kernels import kernel

pytestmark = [undertrained, pytest.mark.skipif(not psutil.LINUX, reason="uses Linux's limits")]


def first(values):
    return values[0]


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def test_a_kernel_is_compiled_only_once(cache):
    kernel(first)(np.ones(1))
    with event.install_recorder("numba:compile") as compilations:
        assert kernel(first)(np.ones(1)) == 1
    assert not compilations.buffer


def test_a_kernel_runs_where_no_cache_can_be_kept(monkeypatch):
    """As in a read-only install, with no home folder."""

    def refuse(self):
        raise PermissionError

    monkeypatch.setattr("numba.core.caching._CacheLocator.ensure_cache_path", refuse)
    assert kernel(first)(np.ones(1)) == 1


def test_a_kernel_runs_on_a_full_disk_and_still_raises_its_own_errors(cache):
    with limited(psutil.RLIMIT_FSIZE, 10):
        assert kernel(first)(np.ones(1)) == 1
    with pytest.raises(numba.TypingError):
        kernel(first)(1.0)
