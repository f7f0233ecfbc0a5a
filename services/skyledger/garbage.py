"""Keeping Python's cycle collector off the hot path. Internal."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_THRESHOLDS = 200_000, 20, 100


@contextmanager
def collecting_rarely() -> Iterator[None]:
    """For work that makes millions of objects with hardly a cycle, as the stages and compiler do.

    By default the collector would keep walking the whole catalogue to find that out.
    """
    before = gc.get_threshold()
    gc.set_threshold(*_THRESHOLDS)
    try:
        yield
    finally:
        gc.set_threshold(*before)
