"""The dual bounds of early exercise, and the step from exercise at the nodes to any time.

Where the value meets the obstacle smoothly, a rule that is best for dates Δt apart loses c Δt
against exercise at any time. Acting on every m-th of those dates alone, the same rule loses

    c Δt m (1 + 4β² (1 − 1/√m)²),    β = −ζ(½) / √(2π),

since the state overshoots the rule's boundary by β√(m Δt) on average, with a variance of m Δt / 4.
So the paths that give Y0 also give c Δt, once for each m.

An issuer often acts at a kink of its payoff, which the value does not meet smoothly. The loss is
then c √Δt, and that of a thinned rule follows no general law. So a game is solved three times,
with the best rule for each m, and extrapolated from m = 1 and 2. Doing the same from m = 2 and 4
leaves twice the error, so the gap between the two measures it.
"""

from torch import Tensor

from sigbsde.contract._schedule import MEAN_OVERSHOOT
from sigbsde.solver.schemes._adjoint import Adjoint
from sigbsde.solver.schemes._scheme import Pass, Scheme
from sigbsde.solver.schemes._variants import STRIDES, open_nodes


def exercise_draws(
    scheme: Scheme, run: Pass, weights: Adjoint, correction: Tensor
) -> dict[str, Tensor]:
    """Return those of `Scheme.evaluate`'s draws that only a contract with decisions has."""
    bsde, draws = scheme.equation.bsde, {}
    for party in bsde.parties if bsde.decisions else ():
        draws["upper" if party == "holder" else "lower"] = _dual(scheme, run, weights, party)
    if bsde.is_game:
        values = run.continuation[:, 0] + correction
        near, far = (scheme.variants.limit(values, finer) for finer in (0, 1))
        draws |= {"dates": near - scheme.variants.first(values), "dates_gap": near - far}
    elif bsde.is_american:
        losses = (correction - _thinned(scheme, run, weights, m)[:, 0] for m in STRIDES)
        draws |= date_draws(*losses)
    return draws


def date_draws(*losses: Tensor) -> dict[str, Tensor]:
    """Return draws of the gain c Δt, and of the gap between its estimates from the `STRIDES`."""
    near, far = (loss / extra_loss(m) for loss, m in zip(losses, STRIDES, strict=True))
    return {"dates": 2 * near - far, "dates_gap": near - far}


def gain_draws(scheme: Scheme, run: Pass, weights: Adjoint) -> Tensor:
    """Return draws (n, n_nodes, k) of what acting at any time adds to V at each node."""
    errors, variants = weights.errors(run.residuals, run.transitions.back), scheme.variants
    if variants.is_game:  # These draws are noisy anyway, so they take V's own error too.
        return variants.limit(run.after + errors) - variants.first(run.after)
    return (errors - _thinned(scheme, run, weights, STRIDES[0])) / extra_loss(STRIDES[0])


def gain_at(table: Tensor | None, values: Tensor) -> Tensor | float:
    """Return what a `Design`'s `exercise_gain` adds to these values at all the nodes."""
    if table is None:
        return 0.0
    knots, gains = table.to(values)
    shares = (values[..., None] - knots[..., :-1]) / knots.diff().clamp(min=1e-20)
    return gains[..., 0] + (gains.diff() * shares.clamp(0, 1)).sum(dim=3)


def extra_loss(m: int) -> float:
    """Return what acting at every m-th node loses beyond c Δt, as a multiple of that."""
    return m * (1 + 4 * MEAN_OVERSHOOT**2 * (1 - m**-0.5) ** 2) - 1


def _dual(scheme: Scheme, run: Pass, weights: Adjoint, party: str) -> Tensor:
    """Return the correction to V_0 if one `party` decides with hindsight.

    The other keeps to its learned rule. So this is an upper bound for the holder, and a lower one
    for the issuer.
    """
    payments, equation = run.batch.payments, scheme.equation
    others = {j: c for j, c in run.transitions.choices.items() if payments.events[j].by != party}
    decisions = set(equation.bsde.decisions) - {run.residuals.shape[1]}

    def with_hindsight(i: int, error: Tensor) -> Tensor:
        node = slice(i, i + 1)
        fixed = {j: choices[:, node] for j, choices in others.items()}
        best = equation.settle(payments.at(node), run.after[:, node] + error[:, None], fixed)[0]
        return (best - run.before[:, node])[:, 0]

    def back(i: int, error: Tensor) -> Tensor:
        return with_hindsight(i, error) if i in decisions else error

    error = weights.errors(run.residuals, back)[:, 0]
    return with_hindsight(0, error) if run.transitions.n_regimes > 1 else error


def _thinned(scheme: Scheme, run: Pass, weights: Adjoint, stride: int) -> Tensor:
    """Return V's errors, were exercise at any time open only every `stride` nodes."""
    dated = run.batch.payments.without(lambda event: event.is_decision and event.is_continuous)
    before, settled = scheme.equation.settle(dated, run.after)
    is_open = open_nodes(scheme.equation.bsde, run.residuals.shape[1], stride)

    def back(i: int, error: Tensor) -> Tensor:
        if is_open[i]:
            return run.transitions.back(i, error)
        return error * ~settled.ends[:, i] + before[:, i] - run.before[:, i]

    return weights.errors(run.residuals, back)
