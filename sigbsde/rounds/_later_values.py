"""The rounds that only the later values and the hedge need. Y0 is right long before they are."""

from dataclasses import replace
from typing import Any

import numpy as np

from sigbsde.rounds._measurement import N_FIRST
from sigbsde.rounds._rounds import Rounds
from sigbsde.rounds._settings import Settings
from sigbsde.solver._fitting import Trained, train_network

# A hedge that leaves more of g's spread than this gets up to two more rounds, of so many epochs.
_ROUGH_HEDGE, _HEDGE_EPOCHS = 0.15, 8
# A tolerance above this first tries a pilot run of so many epochs, which stands if its hedge leaves
# at most this share of g's spread. More would spare time more often, and leave rougher hedges.
_LOOSE_RTOL, _PILOT_EPOCHS, _PILOT_HEDGE = 1e-3, 2, 0.06
# The epochs for a contract with payments whose hedge is rough, as where they jump. Fewer leave
# later values rough too. Beyond so many segments, they fall in proportion, which bounds the time.
_NOISY_EPOCHS, _NOISY_SEGMENTS = 12, 28
# Z0 and the bounds of Y0 get this share of a round's work.
_Z0_SHARE = 0.2


def train_for_the_hedge(rounds: Rounds) -> None:
    if _wants_pilot(rounds):
        rounds.train(replace(rounds.settings, n_epochs=_PILOT_EPOCHS), _pilot)
    if not rounds.residuals:
        rounds.train(rounds.settings)
    while "n_epochs" not in rounds.settings.fixed:
        settings = _next_settings(rounds)
        if settings is None or settings.round_cost > 0.6 * rounds.clock.work_left():
            break
        rounds.train_on(settings)


def sample_first_hedge(rounds: Rounds) -> None:
    """Add paths for Z0 and the network's own bounds, which a pricer's draws do not serve."""
    settings = rounds.latest.settings
    work = min(_Z0_SHARE * settings.round_cost, rounds.clock.work_left())
    if (n_paths := min(work / settings.path_cost, settings.most_paths // 6)) > N_FIRST:
        rounds.latest.sample("value", 2 ** int(np.log2(n_paths)))


def _wants_pilot(rounds: Rounds) -> bool:
    """Return whether a rough answer is asked for, to a problem that may be as easy as a call."""
    model, events = rounds.sampler.problem.forward, rounds.sampler.contract.events
    is_hard = any((events, rounds.rare, model.ranges, model.jumps, model.n_states > 1))
    is_free = "n_epochs" not in rounds.settings.fixed and rounds.template[-1].tol > 0
    return rounds.aim.rtol > _LOOSE_RTOL and is_free and not is_hard


def _pilot(*arguments: Any) -> Trained | None:
    trained = train_network(*arguments, is_pilot=True)
    return trained if trained.residuals[-1] <= _PILOT_HEDGE else None


def _next_settings(rounds: Rounds) -> Settings | None:
    residuals, own = [residual for _, residual in rounds.residuals], rounds.settings
    settings = replace(own, n_epochs=_HEDGE_EPOCHS, is_noisy=residuals[-1] > _ROUGH_HEDGE)
    if rounds.sampler.contract.has_payments:
        # The residual says little here: payments flatter it, and those that jump keep it up.
        most = min(_NOISY_EPOCHS, _NOISY_SEGMENTS * _NOISY_EPOCHS // own.n_segments)
        settings = replace(settings, n_epochs=max(_HEDGE_EPOCHS, most * settings.is_noisy))
        return settings if len(residuals) == 1 and rounds.max_rounds > 0 else None
    # Sampling a rare payoff widens its spread, and so flatters the residual. Nor does the residual
    # show the sensitivities to ranges, which settle later than Y0 too.
    is_telling = rounds.rare is None and not rounds.has_ranges
    # With many states the paths are nearly all fresh, so the last epoch shows what more would do.
    first = rounds.latest.trained.residuals[-2] if own.has_many_states and is_telling else np.inf
    is_gaining = _ROUGH_HEDGE * is_telling < residuals[-1] < 0.9 * [first, *residuals][-2]
    # Rare pasts hardly show in the residual, so they get a second round whatever it is.
    has_rare_pasts = len(residuals) == 1 and rounds.latest.trained.design.layout.n_locked_in
    if not (is_gaining or has_rare_pasts) or len(residuals) > min(2, rounds.max_rounds):
        return None
    if own.n_epochs == _HEDGE_EPOCHS and rounds.is_reliable:
        return settings.with_more_segments() or settings
    return settings
