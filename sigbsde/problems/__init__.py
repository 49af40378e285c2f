"""A catalogue of problems. Each function returns an `FBSDE`."""

from sigbsde.problems._american import (
    american_put,
    cash_dividend_call,
    game_put,
    proportional_dividend_call,
)
from sigbsde.problems._bermudan import (
    bermudan_asian_put,
    bermudan_max_call,
    bermudan_put,
    bermudan_swaption,
    moving_window_call,
    swing_put,
)
from sigbsde.problems._convertibles import callable_convertible, soft_call_convertible
from sigbsde.problems._equations import allen_cahn, hjb, squared_integral, zero_sum_game
from sigbsde.problems._european import (
    european_call,
    good_deal_call,
    heston_uncertain_call,
    local_volatility_call,
    merton_call,
    rough_bergomi_call,
)
from sigbsde.problems._lookback import lookback_call
from sigbsde.problems._memory import (
    delay_equation,
    delayed_stopping,
    fractional_stopping,
    rough_bergomi_put,
    rough_heston_call,
    rough_heston_put,
)
from sigbsde.problems._path_dependent import asian_book, barrier_call, phoenix_note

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
    "delay_equation",
    "delayed_stopping",
    "european_call",
    "fractional_stopping",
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
    "rough_bergomi_put",
    "rough_heston_call",
    "rough_heston_put",
    "soft_call_convertible",
    "squared_integral",
    "swing_put",
    "zero_sum_game",
]
