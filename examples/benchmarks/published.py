"""Problems from the literature that are not in the catalogue, each with its true Y0."""

import numpy as np
import torch
from scipy import integrate, special, stats

from sigbsde import FBSDE, SDE, BrownianMotion, CoupledSDE, GeometricBrownianMotion, Jumps


def burgers(dim=50, horizon=0.2):
    """X = d W, f = (y − (2 + d) / 2d) Σz, and u = logistic(t + mean x)."""
    return FBSDE(
        BrownianMotion(np.zeros(dim), dim),
        lambda times, states: special.expit(horizon + states[:, -1].mean(axis=1)),
        lambda t, x, y, z: (y - (2 + dim) / (2 * dim)) * z.sum(dim=1),
        horizon,
        reference=0.5,
    )


def steep_hjb(dim=100, steepness=10.0):
    """X = √2 W, f = −λ‖z‖², g = log((1 + ‖X‖²) / 2). By Cole–Hopf, Y0 = −log E[exp(−2λg)] / 2λ."""
    step = 1e-4
    radii = np.arange(step / 2, 2 * dim**0.5 + 15, step)
    logs = stats.chi(dim, scale=2**0.5).logpdf(radii) - 2 * steepness * np.log((1 + radii**2) / 2)
    return FBSDE(
        BrownianMotion(np.zeros(dim), np.sqrt(2)),
        lambda times, states: np.log((1 + np.sum(states[:, -1] ** 2, axis=1)) / 2),
        lambda t, x, y, z: -steepness * z.square().sum(dim=1),
        reference=-(special.logsumexp(logs) + np.log(step)) / (2 * steepness),
    )


def two_rates():
    """A spread on the best of 100 assets, lending at 4 % and borrowing at 6 %.

    The reference is no independent truth. Simulating a fixed rule for switching between the rates
    gives the lower bound 21.158, and a long run of this solver gave 21.160 ± 0.013.
    """

    def terminal(times, states):
        best = states[:, -1].max(axis=1)
        return np.maximum(best - 120, 0) - 2 * np.maximum(best - 150, 0)

    def driver(t, x, y, z):
        held = z.sum(dim=1) / 0.2
        return -0.04 * y - 0.02 * held + 0.02 * (held - y).clamp(min=0)

    forward = GeometricBrownianMotion(np.full(100, 100.0), 0.06, 0.2)
    return FBSDE(forward, terminal, driver, 0.5, reference=21.16)


def default_risk():
    """The worst of 100 assets, from an issuer whose hazard falls with the claim's value.

    The reference is that of Han, Jentzen and E (2018).
    """
    return FBSDE(
        GeometricBrownianMotion(np.full(100, 100.0), 0.02, 0.2),
        lambda times, states: states[:, -1].min(axis=1),
        lambda t, x, y, z: -(torch.clamp(0.2 - 0.009 * (y - 50), 0.02, 0.2) / 3 + 0.02) * y,
        reference=57.300,
    )


def far_call(strike=200.0, spot=100.0, sigma=0.2):
    """A call at a zero rate, which pays on about one path in 5,000."""
    d1 = np.log(spot / strike) / sigma + sigma / 2
    return FBSDE(
        GeometricBrownianMotion(spot, 0.0, sigma),
        lambda times, states: np.maximum(states[:, -1, 0] - strike, 0),
        reference=spot * special.ndtr(d1) - strike * special.ndtr(d1 - sigma),
    )


def up_and_out_call():
    """Struck at the spot of 100, and void above 130.

    The reference is for 250 dates, by backward quadrature in `lattices.up_and_out_call`.
    """

    def alive(times, states):
        return (np.maximum.accumulate(states[:, :, 0], axis=1) < 130).astype(float)

    return FBSDE(
        GeometricBrownianMotion(100.0, 0.03, 0.25),
        lambda times, states: np.maximum(states[:, -1, 0] - 100, 0) * alive(times, states)[:, -1],
        lambda t, x, y, z: -0.03 * y,
        functionals=(alive,),
        reference=2.39398,
    )


def unequal_best_of(dim=30, correlation=0.4, strike=1.3):
    """A call on the best performance of assets with unequal spots and volatilities.

    Given their one common factor they are independent, so the price is a double integral.
    """
    spots, sigmas = np.geomspace(20, 500, dim), np.linspace(0.15, 0.35, dim)
    matrix = correlation + (1 - correlation) * np.eye(dim)
    factor, weights = np.polynomial.hermite_e.hermegauss(60)

    def exceeds(level):
        moves = (np.log(level) - 0.03) / sigmas + sigmas / 2 - correlation**0.5 * factor[:, None]
        below = special.ndtr(moves / np.sqrt(1 - correlation)).prod(axis=1)
        return 1 - weights @ below / weights.sum()

    return FBSDE(
        GeometricBrownianMotion(spots, 0.03, sigmas, correlation=matrix),
        lambda times, states: np.maximum((states[:, -1] / spots).max(axis=1) - strike, 0),
        lambda t, x, y, z: -0.03 * y,
        reference=np.exp(-0.03) * integrate.quad(exceeds, strike, 20, limit=200)[0],
    )


def exponential_utility(intensity=1.0):
    """f = ½z² + ∫(exp(U) − 1 − U) dν, so Y0 = log E exp(g). X is W plus normal jumps."""

    def driver(t, x, y, z, u, nu):
        return z.square().sum(dim=1) / 2 + ((u.exp() - 1 - u) * nu).sum(dim=1)

    def g(x):
        return np.sqrt(1 + x**2) - np.tanh(x)

    normals, weights = np.polynomial.hermite_e.hermegauss(150)
    counts = np.arange(40)[:, None]
    ends = -0.3 * counts + np.sqrt(0.25 + 0.16 * counts) * normals
    means = np.exp(g(ends)) @ weights / weights.sum()
    return FBSDE(
        SDE(0.0, lambda t, x: 0, lambda t, x: 0.5, jumps=Jumps(intensity, stats.norm(-0.3, 0.4))),
        lambda times, states: g(states[:, -1, 0]),
        driver,
        reference=np.log(stats.poisson.pmf(counts[:, 0], intensity) @ means),
    )


def bender_zhang(dim=4, sigma=0.3, rate=0.0, size=0.1):
    """dX = σ Y dW from π / 2, and u = D exp(−r (1 − t)) Σ sin x (Bender and Zhang, 2008)."""

    def driver(t, x, y, z):
        cube = (size * x.sin().sum(dim=1)) ** 3
        return -rate * y + sigma**2 / 2 * torch.exp(-3 * rate * (1 - t)) * cube

    return FBSDE(
        CoupledSDE(
            np.full(dim, np.pi / 2), lambda t, x, y, z: 0, lambda t, x, y, z: sigma * y[:, None]
        ),
        lambda times, states: size * np.sin(states[:, -1]).sum(axis=1),
        driver,
        reference=size * dim * np.exp(-rate),
    )


def linear_quadratic(dim=20, sigma=0.5):
    """Least E[∫½(|a|² + X·QX) dt + ½|X_T|²] for dX = (AX + a) dt + σ dW. The best a is −Z / σ.

    A ties each state to the next. The value is ½ x·Px + c, from Riccati's equation.
    """
    links = 0.3 * np.roll(np.eye(dim), 1, axis=1) - 0.2 * np.eye(dim)
    costs, start = np.linspace(0.5, 2.5, dim), np.linspace(-1, 1, dim)

    def riccati(left, values):
        p = values[1:].reshape(dim, dim)
        change = links.T @ p + p @ links - p @ p + np.diag(costs)
        return np.append(sigma**2 * np.trace(p) / 2, change)

    ode = integrate.solve_ivp(
        riccati, (0, 1), np.append(0, np.eye(dim)), rtol=1e-10, atol=1e-12, dense_output=True
    )

    def solution(times, x):
        values = ode.sol(1 - times).T
        slopes = np.einsum("tij,ntj->nti", values[:, 1:].reshape(-1, dim, dim), x)
        return values[:, 0] + (slopes * x).sum(axis=2) / 2, sigma * slopes

    weights = torch.tensor(costs).float()
    return FBSDE(
        CoupledSDE(start, lambda t, x, y, z: x @ links.T - z / sigma, lambda t, x, y, z: sigma),
        lambda times, states: (states[:, -1] ** 2).sum(axis=1) / 2,
        lambda t, x, y, z: ((z / sigma).square().sum(dim=1) + x.square() @ weights) / 2,
        reference=solution(np.zeros(1), start[None, None])[0].item(),
        solution=solution,
        control=lambda t, x, y, z: -z / sigma,
    )
