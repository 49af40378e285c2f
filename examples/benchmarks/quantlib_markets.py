"""A bootstrapped curve and a volatility surface in QuantLib, with its prices on them."""

import numpy as np
import QuantLib as ql

TODAY, ACT_365 = ql.Date(4, 1, 2027), ql.Actual365Fixed()


def bootstrapped(kind=ql.PiecewiseLogLinearDiscount, day_counter=ACT_365):
    """Return a humped curve from deposits and swaps."""
    ql.Settings.instance().evaluationDate = TODAY
    deposits = {1: 0.0210, 3: 0.0235, 6: 0.0262}
    swaps = {1: 0.0300, 2: 0.0345, 3: 0.0352, 5: 0.0331, 7: 0.0322, 10: 0.0335}
    helpers = [
        ql.DepositRateHelper(rate, ql.Euribor(ql.Period(months, ql.Months)))
        for months, rate in deposits.items()
    ]
    fixed_leg = ql.TARGET(), ql.Annual, ql.Unadjusted, ql.Thirty360(ql.Thirty360.BondBasis)
    helpers += [
        ql.SwapRateHelper(rate, ql.Period(years, ql.Years), *fixed_leg, ql.Euribor6M())
        for years, rate in swaps.items()
    ]
    return ql.YieldTermStructureHandle(kind(TODAY, helpers, day_counter))


def flat(rate):
    ql.Settings.instance().evaluationDate = TODAY
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, ACT_365))


def process(rates, yields, volatility, spot=100.0):
    if isinstance(volatility, float):
        volatility = ql.BlackConstantVol(TODAY, ql.NullCalendar(), volatility, ACT_365)
    quote, handle = ql.QuoteHandle(ql.SimpleQuote(spot)), ql.BlackVolTermStructureHandle(volatility)
    return ql.BlackScholesMertonProcess(quote, yields, rates, handle)


def skewed_surface():
    days, strikes = np.array([30, 91, 182, 365, 730]), np.arange(20.0, 401, 10)
    skews = np.tanh(np.log(strikes / 100))[:, None] * (0.09 - 0.01 * days / 365)
    volatilities = ql.Matrix((0.2 + 0.015 * days / 365 - skews).tolist())
    dates = [TODAY + day for day in days.tolist()]
    surface = ql.BlackVarianceSurface(
        TODAY, ql.NullCalendar(), dates, strikes.tolist(), volatilities, ACT_365
    )
    surface.setInterpolation("bicubic")
    surface.enableExtrapolation()
    return surface


def vanilla(market, kind, strike, days, dividends=(), is_american=False):
    """Return the price by finite differences. `dividends` lists pairs of a day and cash."""
    exercise = ql.EuropeanExercise(TODAY + days)
    if is_american:
        exercise = ql.AmericanExercise(TODAY, TODAY + days)
    side = ql.Option.Call if kind == "call" else ql.Option.Put
    option = ql.VanillaOption(ql.PlainVanillaPayoff(side, strike), exercise)
    schedule = ql.DividendSchedule([ql.FixedDividend(cash, TODAY + day) for day, cash in dividends])
    option.setPricingEngine(ql.FdBlackScholesVanillaEngine(market, schedule, 1_500, 600))
    return option.NPV()


def payer_swaption(curve, days, fixed_rate, first, mean_reversion, sigma, is_bermudan=False):
    """Return the price under Hull–White of a swap on 100 over `days`, from the `first` of them."""
    dates = [TODAY + int(day) for day in days[first:]]
    calendar, schedule = ql.NullCalendar(), ql.Schedule(dates)
    tenor = ql.Period(int(days[1] - days[0]), ql.Days)
    terms = 0, ql.EURCurrency(), calendar, ql.Unadjusted, False, ACT_365, curve
    index = ql.IborIndex("floating", tenor, *terms)
    swap = ql.VanillaSwap(
        ql.Swap.Payer, 100.0, schedule, fixed_rate, ACT_365, schedule, index, 0.0, ACT_365
    )
    model = ql.HullWhite(curve, mean_reversion, sigma)
    if is_bermudan:
        option = ql.Swaption(swap, ql.BermudanExercise(dates[:-1]))
        option.setPricingEngine(ql.FdHullWhiteSwaptionEngine(model, 1_000, 400))
    else:
        option = ql.Swaption(swap, ql.EuropeanExercise(dates[0]))
        option.setPricingEngine(ql.JamshidianSwaptionEngine(model, curve))
    return option.NPV()
