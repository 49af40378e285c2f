"""A catalogue of problems. Each function returns an `FBSDE`."""

from sigbsde.problems._allen_cahn import allen_cahn
from sigbsde.problems._american import american_put
from sigbsde.problems._asian_book import asian_book
from sigbsde.problems._barrier import barrier_call
from sigbsde.problems._bermudan import bermudan_asian_put, bermudan_max_call, bermudan_put
from sigbsde.problems._european import european_call
from sigbsde.problems._game import zero_sum_game
from sigbsde.problems._good_deal import good_deal_call
from sigbsde.problems._heston_uncertain import heston_uncertain_call
from sigbsde.problems._hjb import hjb
from sigbsde.problems._lookback import lookback_call
from sigbsde.problems._merton import merton_call
from sigbsde.problems._rough_call import rough_bergomi_call
from sigbsde.problems._squared_integral import squared_integral

__all__ = [
    "allen_cahn",
    "american_put",
    "asian_book",
    "barrier_call",
    "bermudan_asian_put",
    "bermudan_max_call",
    "bermudan_put",
    "european_call",
    "good_deal_call",
    "heston_uncertain_call",
    "hjb",
    "lookback_call",
    "merton_call",
    "rough_bergomi_call",
    "squared_integral",
    "zero_sum_game",
]
