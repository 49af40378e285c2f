"""A coupled problem as an ordinary one: under the first policy, or under a solved pipeline's."""

import inspect
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sigbsde._fbsde import FBSDE, contract_of, events_of, payoff_of
from sigbsde._types import Array
from sigbsde.callables._captured import Captured
from sigbsde.callables._keywords import named_by
from sigbsde.contract._contract import Contract
from sigbsde.coupled._central_differences import CentralDifferences
from sigbsde.coupled._conditional_mean import ConditionalMean, products_for
from sigbsde.coupled._following import Following, FollowingStocks, Policy
from sigbsde.coupled._following_mean import FollowingMean, OnOwnStates
from sigbsde.coupled._policies import Constant, Mixture
from sigbsde.models._coupled import CoupledSDE, OnOwnColumns, keywords_of, means_of
from sigbsde.models._uncertain_volatility import UncertainVolatility

# The bump for the first delta and gamma, as a share of the start.
_BUMP = 0.01
# Up to so many equations are tried on `mean_of`, if g needs the mean before it shows their number.
_MOST_EQUATIONS = 32


def _following(
    model: CoupledSDE, y_shape: tuple[int, ...], n_brownian: int, policy: Policy
) -> Following:
    kind: type[Following] = Following if model.mean_of is None else FollowingMean
    kind = FollowingStocks if isinstance(model, UncertainVolatility) else kind
    return kind(model, y_shape, n_brownian, policy)


def at_first_guess(problem: FBSDE) -> tuple[FBSDE, Contract]:
    """Return the problem under the first policy: Y is g of a constant path, and Z is zero.

    Delta and gamma are those of that g. The contract remembers the model, for `remembered`.
    """
    model = problem.forward
    assert isinstance(model, CoupledSDE)
    _check(problem, model)
    start, d = np.ravel(model.x0).astype(float), model.n_states
    x = np.tile(start, (d + 2, 1))  # More rows than states, so that the axes cannot be confused.
    y = _on_constant_paths(problem, x)[0]
    if _on_constant_paths(problem, np.tile(x, (2, 1)))[0].shape != y.shape:
        raise ValueError(
            "terminal returned a value for each pair of paths. It mixes the shapes (n,) and "
            "(n, 1): take a column, as in states[:, -1, 0] - mean[:, 0]."
        )
    delta, gamma = np.zeros((y.size, d)), np.zeros((y.size, d, d))
    if any("gamma" in keywords_of(f, model) for f in (model.drift, model.diffusion)):
        stencil = CentralDifferences(_BUMP * np.where(start != 0, np.abs(start), 1), cross=False)
        changes = np.nan_to_num(_on_constant_paths(problem, start + stencil.bumps) - y)
        changes = changes.reshape(len(changes), -1).T
        delta, gamma = stencil.derivatives(changes)
        gamma *= np.abs(gamma) * stencil.sizes**2 > 1e-9 * np.abs(changes).max()  # Else rounding.
    common = (0, model.n_common)
    derivatives = np.pad(delta, [(0, 0), common]), np.pad(gamma, [(0, 0), common, common])

    def under_first(n_brownian: int) -> tuple[Any, Array]:
        first = Constant(*(np.ravel(v) for v in (y, np.zeros(y.size * n_brownian), *derivatives)))
        forward = _following(model, y.shape, n_brownian, Mixture(((1.0, first),)))
        guess = first.along(np.zeros(1), x[:, None], forward.derivatives)(0)
        if model.mean_of is not None:
            parts = forward.unpacked(guess)
            means = means_of(model, 0.0, x, parts["y"], parts["z"])
            forward, guess = forward.but(mean=_steady(means[0], problem)), np.hstack([guess, means])
        return forward, guess

    # The diffusion's shape gives the number of Brownian motions, and needs a guess to be called.
    forward, guess = under_first(model.n_brownian)
    sigma = forward.diffusion_under(0.0, np.pad(x, [(0, 0), common]), guess)
    forward, _ = under_first(sigma.shape[-1])
    contract = replace(contract_of(problem), coupling=_arguments(model, start))
    if model.mean_of is None:
        return replace(problem, forward=forward), contract
    return with_mean(problem, forward, contract)


def with_mean(problem: FBSDE, forward: FollowingMean, contract: Contract) -> tuple[FBSDE, Contract]:
    """Return the user's mean-field problem as an ordinary one, under the mean of `forward`."""
    n_own, mean = forward.n_own, forward.mean
    reads_mean = "mean" in named_by(problem.terminal, 2)
    sizes = n_own, mean.n_common, mean.coefficients.shape[2]
    ordinary = replace(
        problem,
        forward=forward,
        terminal=OnOwnStates(problem.terminal, n_own, mean if reads_mean else None),
        driver=problem.driver and OnOwnColumns(problem.driver, *sizes),
        functionals=[*(OnOwnStates(function, n_own) for function in problem.functionals), mean],
    )
    terminal = contract.terminal and Captured(ordinary.terminal, "terminal")
    return ordinary, replace(contract, terminal=terminal)


def remembered(
    contract: Contract, y_shape: tuple[int, ...], n_brownian: int, policy: Policy
) -> Following:
    """Return the coupled model that a contract remembers, under a policy."""
    arguments = dict(contract.coupling or {})
    kind = {"CoupledSDE": CoupledSDE, "UncertainVolatility": UncertainVolatility}[
        arguments.pop("model", "CoupledSDE")
    ]
    extrapolates = arguments.pop("extrapolates", False)
    return _following(kind(**arguments), y_shape, n_brownian, policy).but(extrapolates=extrapolates)


def _arguments(model: CoupledSDE, start: Array) -> dict[str, Any]:
    arguments: dict[str, Any] = {"x0": start, "extrapolates": True}
    if isinstance(model, UncertainVolatility):
        own = {name: getattr(model, name) for name in ("rate", "low", "high", "side")}
        return arguments | own | {"model": "UncertainVolatility"}
    callables = {name: getattr(model, name) for name in ("drift", "diffusion", "mean_of")}
    arguments |= {name: Captured(f, name) for name, f in callables.items() if f is not None}
    return arguments | {"n_common": model.n_common}


def _check(problem: FBSDE, model: CoupledSDE) -> None:
    if events_of(problem):
        raise ValueError(
            f"A problem on {type(model).__name__} can have neither exercise nor a knock-out, nor "
            "other events. What is paid at maturity may depend on the whole path."
        )
    if model.n_common and callable(problem.discount):
        raise ValueError("With common noise, a short rate goes in the driver, as -r * y.")
    for name in ("drift", "diffusion", "mean_of"):
        if (function := getattr(model, name)) is not None:
            _check_arguments(
                name, function, () if name == "mean_of" else ("delta", "gamma", "mean")
            )
    callables = {"drift": model.drift, "diffusion": model.diffusion, "driver": problem.driver}
    for name, function in (callables | {"terminal": problem.terminal}).items():
        needs = named_by(function, 2 if name == "terminal" else 4) if function else {}
        if needs.get("mean") and model.mean_of is None:
            raise TypeError(f"{name} takes mean, so the CoupledSDE needs mean_of, to say of what.")
        if name == "driver" and (needs.get("delta") or needs.get("gamma")):
            raise TypeError(
                "Only the drift and the diffusion get delta and gamma. The driver has z, which is "
                "delta times the diffusion."
            )


def _check_arguments(name: str, function: Any, keywords: tuple[str, ...]) -> None:
    named = {keyword: None for keyword in keywords if keyword in named_by(function, 4)}
    try:
        inspect.signature(function).bind(*"txyz", **named)
    except ValueError:  # Compiled functions may have no signature.
        return
    except TypeError as error:
        more = f", and may take the keywords {', '.join(keywords)}" * bool(keywords)
        raise TypeError(f"{name} must take (t, x, y, z){more}: {error}.") from None


def _steady(means: Array, problem: FBSDE) -> ConditionalMean:
    """Return a mean that never moves."""
    products = products_for(n_common := problem.forward.n_common)  # type: ignore[attr-defined]
    coefficients = np.zeros((2, len(products), len(means)))
    coefficients[:, 0] = means
    return ConditionalMean(n_common, products, np.array([0, problem.horizon]), coefficients)


def _on_constant_paths(problem: FBSDE, x: Array) -> Array:
    """Return g on paths that stay at `x`."""
    times, model = np.linspace(0, problem.horizon, 41), problem.forward
    states = np.repeat(x[:, None], len(times), axis=1)
    assert isinstance(model, CoupledSDE)
    if model.mean_of is not None and "mean" in named_by(problem.terminal, 2):
        mean = _first_means(model, np.tile(model.x0, (len(x), 1)).astype(float))
        problem = replace(problem, terminal=partial(problem.terminal, mean=mean))  # type: ignore[call-arg]
    return payoff_of(problem, times, states, {}).astype(float)


def _first_means(model: CoupledSDE, x: Array) -> Array:
    """Return `mean_of` at Y = Z = 0, for the fewest equations that it accepts."""
    errors = []
    for shape in [(len(x),), *((len(x), k) for k in range(1, _MOST_EQUATIONS + 1))]:
        try:
            with np.errstate(all="ignore"):
                zeros = np.zeros(shape), np.zeros((*shape, model.n_brownian))
                return np.nan_to_num(means_of(model, 0.0, x, *zeros), posinf=0, neginf=0)
        except (IndexError, ValueError) as error:
            errors.append(error)
    raise errors[0]
