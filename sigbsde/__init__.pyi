from . import hedging, metrics, plotting, problems, risk
from ._fbsde import FBSDE
from ._pipelines import pipeline_for
from ._solve import solve
from ._valuation import Valuation, value_at
from ._warnings import AccuracyWarning
from .by_trade._solver import PortfolioSolver
from .contract._cash_flow import CashFlow
from .contract._exercise import Exercise
from .contract._knock_out import KnockOut
from .coupled._simulate import simulate
from .deep_hedging._hedger import DeepHedger
from .features._segments import Segments
from .features._transformer import SignatureTransformer
from .market._curve import Curve
from .market._dividends import Dividends
from .market._prices import read_prices
from .market._year_fractions import year_fractions
from .models._brownian import BrownianMotion, GeometricBrownianMotion
from .models._coupled import CoupledSDE
from .models._fractional import FractionalBrownianMotion
from .models._heston import Heston
from .models._hull_white import HullWhite
from .models._local_volatility import LocalVolatility
from .models._merton import Merton
from .models._rough_bergomi import RoughBergomi
from .models._rough_heston import RoughHeston
from .models._sde import SDE
from .models._simulator import Simulator
from .models._uncertain_volatility import UncertainVolatility
from .models._uniform import Uniform
from .paths._functionals import (
    running_average,
    running_integral,
    running_maximum,
    running_minimum,
)
from .paths._jumps import Jumps
from .paths._paths import Paths
from .portfolio._portfolio import Portfolio
from .portfolio._trade import Trade
from .pricing._price import price
from .pricing._quote import Quote
from .solver._prediction import Prediction
from .solver._regressor import BSDESolverRegressor

__version__: str
__all__ = [
    "FBSDE",
    "SDE",
    "AccuracyWarning",
    "BSDESolverRegressor",
    "BrownianMotion",
    "CashFlow",
    "CoupledSDE",
    "Curve",
    "DeepHedger",
    "Dividends",
    "Exercise",
    "FractionalBrownianMotion",
    "GeometricBrownianMotion",
    "Heston",
    "HullWhite",
    "Jumps",
    "KnockOut",
    "LocalVolatility",
    "Merton",
    "Paths",
    "Portfolio",
    "PortfolioSolver",
    "Prediction",
    "Quote",
    "RoughBergomi",
    "RoughHeston",
    "Segments",
    "SignatureTransformer",
    "Simulator",
    "Trade",
    "UncertainVolatility",
    "Uniform",
    "Valuation",
    "hedging",
    "metrics",
    "pipeline_for",
    "plotting",
    "price",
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
    "year_fractions",
]
