"""A catalogue of problems. Each function returns an `FBSDE`."""

from sigbsde.problems._allen_cahn import allen_cahn
from sigbsde.problems._american import american_put
from sigbsde.problems._asian_book import asian_book
from sigbsde.problems._barrier import barrier_call
from sigbsde.problems._bermudan import bermudan_asian_put, bermudan_max_call, bermudan_put
from sigbsde.problems._convertibles import callable_convertible, soft_call_convertible
from sigbsde.problems._dividend_calls import cash_dividend_call, proportional_dividend_call
from sigbsde.problems._european import european_call
from sigbsde.problems._game import zero_sum_game
from sigbsde.problems._game_put import game_put
from sigbsde.problems._good_deal import good_deal_call
from sigbsde.problems._heston_uncertain import heston_uncertain_call
from sigbsde.problems._hjb import hjb
from sigbsde.problems._local_volatility import local_volatility_call
from sigbsde.problems._lookback import lookback_call
from sigbsde.problems._merton import merton_call
from sigbsde.problems._moving_window import moving_window_call
from sigbsde.problems._phoenix import phoenix_note
from sigbsde.problems._rough_call import rough_bergomi_call
from sigbsde.problems._squared_integral import squared_integral
from sigbsde.problems._swaption import bermudan_swaption
from sigbsde.problems._swing import swing_put

__all__ = [
    "allen_cahn",
    "american_put",
    "asian_book",
    "barrier_call",
    "bermudan_asian_put",
    "bermudan_max_call",
    "bermudan_put",
    "bermudan_swaption",
    "callable_convertible",
    "cash_dividend_call",
    "european_call",
    "game_put",
    "good_deal_call",
    "heston_uncertain_call",
    "hjb",
    "local_volatility_call",
    "lookback_call",
    "merton_call",
    "moving_window_call",
    "phoenix_note",
    "proportional_dividend_call",
    "rough_bergomi_call",
    "soft_call_convertible",
    "squared_integral",
    "swing_put",
    "zero_sum_game",
]
