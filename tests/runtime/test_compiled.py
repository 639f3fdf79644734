"""Kernels compile whatever the state of the cache."""

from numba.core.caching import IndexDataCacheFile

from invtap.runtime.compiled import kernel


def test_a_full_disk_under_the_cache(monkeypatch):
    tries = []

    def save(*_):
        tries.append(1)
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "save", save)
    assert kernel(lambda x: x + 1)(2) == 3
    assert tries
