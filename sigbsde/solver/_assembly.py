"""Building the torch module that a fitted state describes."""

from functools import partial
from typing import Any

import torch
from torch import nn

from sigbsde.signatures._grid import Grid
from sigbsde.solver._equation import Equation, Function
from sigbsde.solver.networks._lstm import NETWORKS, Architecture
from sigbsde.solver.schemes._chaos import ChaosScheme
from sigbsde.solver.schemes._euler import EulerScheme
from sigbsde.solver.schemes._scheme import Scheme, Setting

SCHEMES: dict[str, type[Scheme]] = {"chaos": ChaosScheme, "euler": EulerScheme}


def unscaled_equation(
    fitted: dict[str, Any], driver: Function | None, obstacle: Function | None
) -> partial[Equation]:
    """The equation, waiting for its level, scale and floor."""
    return partial(
        Equation,
        driver,
        obstacle,
        is_system=fitted["is_system"],
        node_times=Grid(fitted["times"], fitted["n_segments"]).node_times,
        dates=fitted["dates"],
    )


def build_scheme(
    fitted: dict[str, Any], driver: Function | None, obstacle: Function | None
) -> Scheme:
    """The module, with the first weights that the state's seed gives."""
    grid, scales = Grid(fitted["times"], fitted["n_segments"]), fitted["scales"]
    generator = torch.Generator().manual_seed(fitted["seed"] % 2**63)

    def make_network(n_outputs: int) -> nn.Module:
        shape = Architecture(
            grid.node_times,
            len(scales["x_centre"]),
            len(scales["signature_centre"]),
            n_outputs,
            fitted["lstm_size"],
            fitted["hidden_layer_sizes"],
        )
        return NETWORKS[fitted["network"]](shape, generator)

    units = {name: scales[name] for name in ("level", "scale", "floor")}
    equation = unscaled_equation(fitted, driver, obstacle)(**units)
    setting = Setting(
        grid, fitted["n_brownian"], equation, scales["trend"], make_network, generator
    )
    return SCHEMES[fitted["scheme"]](setting).float()
