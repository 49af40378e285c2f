"""Back ends: each maps `Streams` to their terms (n_streams, n_terms), in float64."""

import threading
from collections.abc import Callable

import numpy as np

from sigbsde._types import Array
from sigbsde.signatures import _chen
from sigbsde.signatures._streams import Streams
from sigbsde.signatures._terms import Terms, hall_coordinates

# esig's contexts are shared between threads, and it does not say that they may be.
_ESIG_LOCK = threading.Lock()
# Up to this many terms, our own kernel is the faster. Beyond, they leave the fastest cache.
_MAX_OWN_TERMS = 40


def _batched(streams: Streams, terms: Terms) -> Array:
    is_plain = terms.kind == "signature" or terms.order == 1
    if is_plain and terms.size <= _MAX_OWN_TERMS:
        return _chen.signatures(streams, terms.order)
    import pysiglib  # It imports torch, which takes seconds.

    if is_plain:
        return np.asarray(pysiglib.sig(streams.padded(), terms.order))
    logarithm = pysiglib.log_sig(streams.padded(), terms.order, method=0)
    with _ESIG_LOCK:
        to_hall = hall_coordinates(terms)
    return (to_hall @ logarithm.T).T


def _esig(segments: Streams, terms: Terms) -> Array:
    import esig

    streams = segments.padded()
    # esig indexes steps by a floating-point arange, which has one entry too many at some lengths.
    # Repeating the last point moves on to another length and leaves the signature unchanged.
    n_steps = streams.shape[1] - 1
    while len(np.arange(0.0, 1.0, 1.0 / n_steps)) != n_steps:
        n_steps += 1
    padded = streams[:, np.minimum(np.arange(n_steps + 1), streams.shape[1] - 1)]
    with _ESIG_LOCK:
        if terms.kind == "signature":
            return np.array([esig.stream2sig(stream, terms.order)[1:] for stream in padded])
        return np.array([esig.stream2logsig(stream, terms.order) for stream in padded])


BACKENDS: dict[str, Callable[[Streams, Terms], Array]] = {"auto": _batched, "esig": _esig}
