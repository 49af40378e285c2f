"""A network's holdings along paths, and what a sale loses when it is hedged by them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from skorch.dataset import Dataset
from torch import Tensor, nn
from torch.nn.functional import pad, softplus

from sigbsde._records import Rows
from sigbsde._types import Array
from sigbsde.deep_hedging._risk_measures import RiskMeasure
from sigbsde.features._features import Features
from sigbsde.solver._batches import BLOCK_VALUES, as_tensor, squashed
from sigbsde.solver._state import Architecture
from sigbsde.solver.networks._registry import build_network
from sigbsde.solver.networks._shape import Shape
from sigbsde.solver.schemes._scheme import BatchResult

# The share of a holding's gradient that always reaches its band's middle. With none, a band that is
# never left would learn nothing. More would pull it from the best place.
_LEAK = 0.002


@dataclass(frozen=True, eq=False)
class HedgeDesign:
    """All that a fitted hedger is, apart from its weights. Its fields are saved by their names.

    times, discounts : the nodes, and the discount factors there.
    assets : the columns of x that are traded.
    centres, gains : of x and of the signature. An input is (value − centre) × gain.
    sizes : each asset's usual holding, which is the unit of the network's outputs.
    level, scale : the payoff's mean and spread.
    """

    times: Array
    discounts: Array
    assets: list[int]
    cost: float
    risk: tuple[str, float, float]
    network: tuple[str, int, dict[str, Any]]
    centres: tuple[Array, Array]
    gains: tuple[Array, Array]
    sizes: Array
    level: float
    scale: float


@dataclass
class HedgeBatch(Rows):
    """The network's inputs. Then, discounted, each asset's price and moves, and what is owed."""

    state: Tensor
    signature: Tensor
    prices: Tensor
    moves: Tensor
    owed: Tensor

    def __len__(self) -> int:
        return len(self.state)

    def to(self, device: Any) -> "HedgeBatch":
        return self.map(lambda values: values.to(device))


class HedgeDataset(Dataset):
    """Some `rows` of the features, and their payoffs. It copies only what is indexed."""

    def __init__(self, design: HedgeDesign, features: Features, y: Array, rows: Array) -> None:
        self.design, self.features, self.payoffs, self.rows = design, features, y, rows

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, positions: Any) -> tuple[HedgeBatch, None]:
        design, features, rows = self.design, self.features, self.rows[positions]
        x = features.layout.market.removed_from(features.x[rows])
        inputs = zip((x, features.signature[rows]), design.centres, design.gains, strict=True)
        state, signature = (as_tensor((values - centre) * gain) for values, centre, gain in inputs)
        prices = x[..., design.assets] * design.discounts[:, None]
        # Centred before it is rounded, which would lose the small moves of a large amount.
        owed = (self.payoffs[rows] - design.level) * design.discounts[-1]
        money = map(as_tensor, (np.abs(prices), np.diff(prices, axis=1), owed))
        return HedgeBatch(state, squashed(signature), *money), None


class Strategy(nn.Module):
    """Holdings that stay as they are while they lie in a band, which the network places.

    That is the form of the best hedge under proportional costs (Imaki and others, 2021). Without
    costs the band has no width.
    """

    optimizer = "soap"
    sizes: Tensor

    def __init__(self, design: HedgeDesign, seed: int = 0) -> None:
        super().__init__()
        self.design, self.risk = design, RiskMeasure(*design.risk)
        n_outputs = len(design.assets) * (2 if design.cost else 1)
        n_x, n_terms = map(len, design.centres)
        shape = Shape(design.times, n_x, n_terms, n_outputs)
        generator = torch.Generator().manual_seed(seed % 2**63)
        self.network = build_network(Architecture(*design.network), shape, generator)
        self.register_buffer("sizes", as_tensor(design.sizes), persistent=False)

    def holdings(self, batch: HedgeBatch) -> Tensor:
        outputs = self.network(batch.state, batch.signature)[:, :-1]
        if not self.design.cost:
            return outputs * self.sizes
        middles, widths = outputs.chunk(2, dim=2)
        widths, held = softplus(widths, beta=10), [torch.zeros_like(middles[:, 0])]
        for low, high in zip(
            (middles - widths).unbind(1), (middles + widths).unbind(1), strict=True
        ):
            held.append(held[-1].clamp(low, high))
        leak = _LEAK * (middles - middles.detach())
        return (torch.stack(held[1:], dim=1) + leak) * self.sizes

    def losses(self, batch: HedgeBatch) -> Tensor:
        """Return what is owed and spent on trading, less the gains and the payoff's mean."""
        held = self.holdings(batch)
        trades = pad(held, (0, 0, 1, 1)).diff(dim=1).abs()
        spent = self.design.cost * (trades * batch.prices).sum(dim=(1, 2))
        return batch.owed + spent - (held * batch.moves).sum(dim=(1, 2))

    def forward(self, batch: HedgeBatch) -> BatchResult:
        losses = self.losses(batch)
        unit = self.design.scale ** (2 if self.risk.name == "variance" else 1)
        return BatchResult(self.risk.of(losses) / unit, losses, losses, batch.owed, batch.owed)

    @torch.no_grad()
    def along(self, method: Any, data: HedgeDataset) -> Array:
        """Return its `holdings` or its `losses` on all of the `data`."""
        width = len(self.design.times) * (200 + sum(map(len, self.design.centres)))
        size, device = max(BLOCK_VALUES // width, 1), self.sizes.device
        parts = [method(data[i : i + size][0].to(device)) for i in range(0, len(data), size)]
        return torch.cat(parts).cpu().double().numpy()
