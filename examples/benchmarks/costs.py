"""Hedging under proportional costs, beside a hedger that pfhedge trains for each case.

pfhedge asks for NumPy 1 but runs on 2, so install it with `pip install --no-deps pfhedge==0.23.0`.
"""

import numpy as np
import torch
from harness import SEEDS, on_both_cores, percent, publish, timed
from scipy.special import logsumexp
from sklearn.pipeline import make_pipeline

from sigbsde import (
    FBSDE,
    DeepHedger,
    GeometricBrownianMotion,
    Paths,
    SignatureTransformer,
    hedging,
    running_maximum,
    solve,
    value_at,
)
from sigbsde._valuation import next_move_of

SPOT, SIGMA, N_DAYS, N_PATHS = 100.0, 0.2, 60, 40_000
MODEL, HORIZON = GeometricBrownianMotion(SPOT, 0.0, SIGMA), N_DAYS / 250
CONTRACTS = {
    "call": FBSDE(MODEL, lambda t, x: np.maximum(x[:, -1, 0] - SPOT, 0), horizon=HORIZON),
    "lookback": FBSDE(
        MODEL,
        lambda t, x: x[..., 0].max(axis=1) - SPOT,
        horizon=HORIZON,
        functionals=[running_maximum],
    ),
}
CASES = [(cost, aversion) for aversion in (0.1, 1.0) for cost in (0.001, 0.005)]
N_EPOCHS, N_BATCH = 400, 2_000


def entropic_risk(profit, aversion):
    """The sure loss that is as bad as this profit."""
    return (logsumexp(-aversion * profit) - np.log(len(profit))) / aversion


def _trained_shares(name, cost, aversion, prices):
    """Train the no-transaction-band network of Imaki and others (2021), on a spot of 1."""
    from pfhedge import instruments, nn

    class Band(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.delta, self.clamp = nn.BlackScholes(option), nn.Clamp()
            self.widths = nn.MultiLayerPerceptron(len(self.delta.inputs()), 2)

        def forward(self, inputs):
            with torch.enable_grad():
                delta = self.delta(inputs[..., :-1].detach()).detach()
            widths = torch.nn.functional.leaky_relu(self.widths(10 * inputs[..., :-1]) + 0.1)
            return self.clamp(inputs[..., -1:], delta - widths[..., :1], delta + widths[..., 1:])

    class Closing(nn.Hedger):
        """It pays for the closing trade too, as `backtest` does."""

        def compute_hedge(self, *args, **kwargs):
            return torch.nn.functional.pad(super().compute_hedge(*args, **kwargs)[..., :-1], (0, 1))

    torch.manual_seed(SEEDS[0])
    stock = instruments.BrownianStock(SIGMA, cost=cost, dt=1 / 250)
    kind = instruments.EuropeanOption if name == "call" else instruments.LookbackOption
    option = kind(stock, maturity=HORIZON)
    model = Band()
    risk = nn.EntropicRiskMeasure(aversion * SPOT)
    hedger = Closing(model, [*model.delta.inputs(), "prev_hedge"], risk)
    for share, rate in ((0.75, 3e-3), (0.25, 5e-4)):
        optimizer, quiet = torch.optim.Adam(model.parameters(), rate), {"verbose": False}
        sizes = {"n_epochs": round(share * N_EPOCHS), "n_paths": N_BATCH}
        hedger.fit(option, optimizer=optimizer, validation=False, **sizes, **quiet)
    stock.register_buffer("spot", torch.tensor(prices / SPOT).float())
    with torch.no_grad():
        return hedger.compute_hedge(option).transpose(1, 2).double().numpy()


def _learned_shares(problem, cost, aversion, training, X):
    hedger = DeepHedger("entropic", risk_aversion=aversion, cost=cost, verbose=False)
    transformer = SignatureTransformer(1, N_DAYS, verbose=False)
    pipe = make_pipeline(transformer, hedger.set_params(random_state=SEEDS[2]))
    seconds = timed(pipe.fit, _prices_alone(problem, training[0]), training[1])[0]
    return seconds, pipe.predict(_prices_alone(problem, X))


def _prices_alone(problem, X):
    return Paths(X.states, times=X.times, functionals=problem.functionals)


def _rows(name):
    problem, rows = CONTRACTS[name], []
    pipe = solve(problem, n_steps=N_DAYS, random_state=SEEDS[0], bsde__verbose=False)
    X, payoff = problem.simulate(N_PATHS, N_DAYS, 1_000, verbose=False)
    training = problem.simulate(100_000, N_DAYS, SEEDS[2], verbose=False)
    valuation = value_at(pipe, X)
    for cost, aversion in CASES:

        def risk(shares=None, cost=cost, aversion=aversion, **terms):
            profit = hedging.backtest(valuation, shares, payoff, cost=cost, **terms)
            return entropic_risk(profit, aversion)

        seconds, shares = timed(_trained_shares, name, cost, aversion, X.states[..., 0])
        own_seconds, own = _learned_shares(problem, cost, aversion, training, X)
        centred = risk(next_move_of(valuation).delta)
        fixed = min(risk(band=band) for band in np.geomspace(0.01, 0.6, 25))
        risks = risk(), centred, fixed, risk(risk_aversion=aversion), risk(own), risk(shares)
        rows.append([name, percent(cost, 1), f"{aversion:g}", *(f"{r:.3f}" for r in risks)])
        rows[-1] += [f"{own_seconds:.0f} s, {seconds:.0f} s"]
        print(*rows[-1], sep=" | ", flush=True)
    return rows


def main():
    header = ["contract", "cost", "aversion", "delta", "delta of the next move", "best fixed band"]
    header += ["`risk_aversion`", "`DeepHedger`", "pfhedge", "training of those two"]
    calls, lookbacks = on_both_cores(_rows, [(name,) for name in CONTRACTS])
    publish("costs", header, calls + lookbacks)
