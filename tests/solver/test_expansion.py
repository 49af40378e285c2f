import numpy as np
import pytest
import torch
from support import batch_of

from sigbsde import BrownianMotion, running_minimum
from sigbsde.contract._grid import Grid
from sigbsde.features._noise import noise_terms
from sigbsde.solver.schemes._expansion import Expansion
from sigbsde.solver.schemes._terms import TERMS


def martingale(expansion, coefficients, batch):
    return expansion.martingale(coefficients, expansion.to_end(batch, coefficients)).ravel()


def setting(n_paths, n_steps, d, axes=None):
    X, generator = BrownianMotion(np.zeros(d)).simulate(n_paths, n_steps, 0), torch.Generator()
    grid = Grid(X.times, np.array([0, n_steps]))
    batch = batch_of(noise_terms(grid, X.brownian))
    expansion = Expansion(tuple(TERMS), grid, d, generator.manual_seed(0), axes)
    expansion.requires_grad_(False)
    coefficients = torch.randn(1, 1, 1, expansion.n_terms, generator=generator)
    return X, grid, batch, expansion, coefficients


@pytest.mark.parametrize("d", [1, 2, 3, 6])
@pytest.mark.parametrize("is_skewed", [False, True])
def test_the_martingale_is_the_ito_integral_of_its_z(d, is_skewed):
    axes = np.random.default_rng(0).normal(size=(d + 1, d))
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    X, grid, batch, expansion, coefficients = setting(30, 8_000, d, axes if is_skewed else None)
    W = torch.tensor(X.brownian).float()
    steps = W.diff(dim=1)
    tilts = steps * torch.tensor(grid.tilts).float()[:, None]
    u = torch.tensor(X.times[:-1]).float()[:, None, None]
    noise = expansion.noise(u, W[:, :-1], tilts.cumsum(1) - tilts, coefficients)
    z = expansion.integrand(coefficients, noise)
    exact = martingale(expansion, coefficients, batch)
    assert ((z[:, :, 0] * steps).sum(dim=(1, 2)) - exact).norm() < 0.05 * exact.norm()
    torch.testing.assert_close(z[:1, :1], expansion.at_start(coefficients))


@pytest.mark.parametrize("n_steps", [1, 2, 7])
def test_the_martingale_has_zero_mean_on_coarse_grids(n_steps):
    _, _, batch, expansion, coefficients = setting(200_000, n_steps, 3)
    values = martingale(expansion, coefficients.abs(), batch)
    assert values.mean().abs() < 4 * values.std() / len(values) ** 0.5


def test_the_integrals_of_x_are_the_ito_integrals_of_their_z():
    X = BrownianMotion(np.zeros(2)).simulate(30, 50, 0)
    grid, low = Grid(X.times, np.array([0, 50])), running_minimum(X.times, X.states)
    batch, integrated = batch_of(noise_terms(grid, X.brownian, low, 2)), {0: 2.0, 1: 0.5}
    generator = torch.Generator().manual_seed(0)
    names = "increment", "x_integral", "x_square"
    expansion = Expansion(names, grid, 2, generator, integrated=integrated)
    coefficients = torch.randn(1, 1, 1, 10, generator=generator)
    W, low = (torch.tensor(values).float() for values in (X.brownian, low))
    batch.x = low[:, [0, -1]]
    noise = expansion.noise(0.0, W[:, :-1], W[:, :-1])
    noise.moves = expansion.x_moves(low[:, :1], low[:, :-1])
    gains = (expansion.integrand(coefficients, noise)[:, :, 0] * W.diff(dim=1)).sum(dim=(1, 2))
    torch.testing.assert_close(gains, martingale(expansion, coefficients, batch))
