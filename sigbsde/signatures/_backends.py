"""Back ends: each maps `Streams` to their terms (n_streams, n_terms), in float64.

All give the same numbers. esig and pysiglib are installed only where they have wheels.
"""

import importlib
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from sigbsde._checks import check_choice
from sigbsde._types import Array
from sigbsde.signatures import _chen
from sigbsde.signatures._hall import hall_coordinates
from sigbsde.signatures._streams import Streams
from sigbsde.signatures._terms import Terms, level_starts

# The back ends that need a package, which has the same name.
_PACKAGES = ("esig", "pysiglib")
# esig's contexts are shared between threads, and it does not say that they may be.
_ESIG_LOCK = threading.Lock()
# Up to this many terms, `_chen` is faster than pysiglib. Beyond, they leave the fastest cache.
_FASTER_THAN_PYSIGLIB = 40


def check_backend(name: str) -> None:
    """Raise unless `name` is a back end that can run here."""
    check_choice("backend", name, BACKENDS)
    if error := _import_error(name):
        raise ImportError(
            f"backend={name!r} needs the package {name}, which cannot be imported here ({error}). "
            "It has no wheels for some platforms and Pythons. Use backend='auto', which gives the "
            "same numbers."
        ) from error


def signature_terms(streams: Streams, terms: Terms, backend: Any) -> Array:
    """Use that back end, or Numba's if it is absent, as after loading on another machine.

    A torch device in its place does the work itself.
    """
    if not isinstance(backend, str):
        return _on_device(streams, terms, backend)
    return BACKENDS["numba" if _import_error(backend) else backend](streams, terms)


def _import_error(backend: str) -> Exception | None:
    try:
        if backend in _PACKAGES:
            importlib.import_module(backend)
    except (ImportError, OSError) as error:
        return error
    return None


def _fastest(streams: Streams, terms: Terms) -> Array:
    is_small = terms.is_plain and terms.size <= _FASTER_THAN_PYSIGLIB
    return (_numba if is_small or _import_error("pysiglib") else _pysiglib)(streams, terms)


def _numba(streams: Streams, terms: Terms) -> Array:
    return _of_kind(_chen.signatures(streams, terms.order), terms)


def _on_device(streams: Streams, terms: Terms, device: Any) -> Array:
    from sigbsde.tensors._array import TensorArray  # It imports torch.

    steps = np.diff(TensorArray.of(streams.padded(), device), axis=1)
    return _of_kind(np.asarray(_chen.of_steps(steps, terms.order)), terms)


def _of_kind(signatures: Array, terms: Terms) -> Array:
    if terms.is_plain:
        return signatures
    logarithms = _chen.logarithms(signatures, level_starts(terms.n_channels, terms.order))
    return _in_hall_basis(logarithms, terms)


def _pysiglib(streams: Streams, terms: Terms) -> Array:
    import pysiglib  # It imports torch, which takes seconds.

    if terms.is_plain:
        return np.asarray(pysiglib.sig(streams.padded(), terms.order))
    return _in_hall_basis(pysiglib.log_sig(streams.padded(), terms.order, method=0), terms)


def _in_hall_basis(logarithms: Array, terms: Terms) -> Array:
    return (hall_coordinates(terms.n_channels, terms.order) @ logarithms.T).T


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


BACKENDS: dict[str, Callable[[Streams, Terms], Array]] = {
    "auto": _fastest,
    "esig": _esig,
    "numba": _numba,
    "pysiglib": _pysiglib,
}
