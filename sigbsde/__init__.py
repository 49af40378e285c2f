"""Forward-backward SDEs and path-dependent PDEs, solved with path signatures."""

from types import FunctionType as _FunctionType

from sigbsde import hedging, metrics, plotting, problems, risk
from sigbsde._valuation import Valuation, value_at
from sigbsde.market._prices import read_prices
from sigbsde.models._brownian import BrownianMotion, GeometricBrownianMotion
from sigbsde.models._coupled import CoupledSDE
from sigbsde.models._heston import Heston
from sigbsde.models._merton import Merton
from sigbsde.models._rough_bergomi import RoughBergomi
from sigbsde.models._sde import SDE
from sigbsde.models._uniform import Uniform
from sigbsde.paths._functionals import (
    running_average,
    running_integral,
    running_maximum,
    running_minimum,
)
from sigbsde.paths._jumps import Jumps
from sigbsde.paths._knock_out import KnockOut
from sigbsde.paths._paths import Paths
from sigbsde.problems._fbsde import FBSDE
from sigbsde.signatures._segments import Segments
from sigbsde.signatures._transformer import SignatureTransformer
from sigbsde.solver._prediction import Prediction
from sigbsde.solver._regressor import BSDESolverRegressor
from sigbsde.solving._simulate import simulate
from sigbsde.solving._solve import solve

__version__ = "0.2.0"
__all__ = [
    "FBSDE",
    "SDE",
    "BSDESolverRegressor",
    "BrownianMotion",
    "CoupledSDE",
    "GeometricBrownianMotion",
    "Heston",
    "Jumps",
    "KnockOut",
    "Merton",
    "Paths",
    "Prediction",
    "RoughBergomi",
    "Segments",
    "SignatureTransformer",
    "Uniform",
    "Valuation",
    "hedging",
    "metrics",
    "plotting",
    "problems",
    "read_prices",
    "risk",
    "running_average",
    "running_integral",
    "running_maximum",
    "running_minimum",
    "simulate",
    "solve",
    "value_at",
]

# A pickle names a function by __module__. It must record the public home, which will not move.
for _name in __all__:
    if isinstance(globals()[_name], _FunctionType):
        globals()[_name].__module__ = __name__
