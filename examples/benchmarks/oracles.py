"""Independent prices for the problems that have no closed form in the catalogue."""

import itertools

import numpy as np
import QuantLib as ql
from scipy import integrate, sparse, stats
from sklearn.preprocessing import PolynomialFeatures


def black_scholes_process(spot, rate, sigma, dividend=0.0):
    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2025)
    days = ql.Actual360()
    curves = [ql.YieldTermStructureHandle(ql.FlatForward(today, r, days)) for r in (dividend, rate)]
    volatility = ql.BlackConstantVol(today, ql.NullCalendar(), sigma, days)
    quote = ql.QuoteHandle(ql.SimpleQuote(spot))
    return today, ql.BlackScholesMertonProcess(
        quote, *curves, ql.BlackVolTermStructureHandle(volatility)
    )


def geometric_asian_call(strike, spot=100.0, rate=0.05, sigma=0.2):
    """QuantLib's closed form for a continuous average over one year."""
    today, process = black_scholes_process(spot, rate, sigma)
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, float(strike))
    option = ql.ContinuousAveragingAsianOption(
        ql.Average.Geometric, payoff, ql.EuropeanExercise(today + 360)
    )
    option.setPricingEngine(ql.AnalyticContinuousGeometricAveragePriceAsianEngine(process))
    return option.NPV()


def floating_lookback_call(spot, low, rate, sigma, days):
    """QuantLib's closed form, on a year of 360 days."""
    today, process = black_scholes_process(spot, rate, sigma)
    option = ql.ContinuousFloatingLookbackOption(
        low, ql.FloatingTypePayoff(ql.Option.Call), ql.EuropeanExercise(today + days)
    )
    option.setPricingEngine(ql.AnalyticContinuousFloatingLookbackEngine(process))
    return option.NPV()


def bermudan_put(spot=36.0, strike=40.0, rate=0.06, sigma=0.2, n_dates=10):
    """QuantLib's finite differences, over one year."""
    today, process = black_scholes_process(spot, rate, sigma)
    dates = [today + 360 * i // n_dates for i in range(1, n_dates + 1)]
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put, strike), ql.BermudanExercise(dates)
    )
    option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, 1_000, 1_000))
    return option.NPV()


def bermudan_max_call(n_points, n_steps, rate=0.05, dividend=0.1, sigma=0.2, n_dates=9):
    """QuantLib's finite differences on two independent assets, at S = K = 100 over three years."""
    today, process = black_scholes_process(100.0, rate, sigma, dividend)
    dates = [today + 1_080 * i // n_dates for i in range(1, n_dates + 1)]
    payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100.0))
    option = ql.BasketOption(payoff, ql.BermudanExercise(dates))
    option.setPricingEngine(
        ql.Fd2dBlackScholesVanillaEngine(process, process, 0.0, n_points, n_points, n_steps)
    )
    return option.NPV()


def allen_cahn(n_points, dim=100, horizon=0.3):
    """u(0, 0), from u_τ = u_rr + (dim − 1) u_r / r + u − u³ in the radius r and the time left τ.

    In s = r² the operator is 4 s u_ss + 2 dim u_s, which needs no condition at s = 0. Differences
    are of second order, and one-sided at 0. Paths do not reach the far end.
    """
    far = 2 * horizon * stats.chi2(dim).isf(1e-14)
    s, h = np.linspace(0, far, n_points + 1, retstep=True)
    shape = (len(s), len(s))
    first = sparse.diags_array([-0.5, 0.5], offsets=[-1, 1], shape=shape).tolil()
    second = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=shape).tolil()
    first[0, :3], first[-1, -2:], second[-1] = [-1.5, 2, -0.5], 0, 0
    operator = (sparse.diags_array(4 * s / h**2) @ second + 2 * dim / h * first).tocsc()
    solution = integrate.solve_ivp(
        lambda tau, u: operator @ u + u - u**3,
        (0, horizon),
        1 / (2 + 0.4 * s),
        "Radau",
        jac=lambda tau, u: operator + sparse.diags_array(1 - 3 * u**2),
        rtol=1e-9,
        atol=1e-12,
    )
    return solution.y[0, -1]


def heston_call(spot, variance, days, *, rate, kappa, theta, sigma, rho, strike=100.0):
    """QuantLib's analytic price, on a year of 360 days."""
    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2025)
    curves = [
        ql.YieldTermStructureHandle(ql.FlatForward(today, r, ql.Actual360())) for r in (rate, 0.0)
    ]
    quote = ql.QuoteHandle(ql.SimpleQuote(spot))
    process = ql.HestonProcess(*curves, quote, variance, kappa, theta, sigma, rho)
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, strike)
    option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + days))
    option.setPricingEngine(ql.AnalyticHestonEngine(ql.HestonModel(process)))
    return option.NPV()


def bermudan_asian_put(n_paths, steps_a_date, seed, rate=0.06, sigma=0.3, n_dates=10):
    """Longstaff–Schwartz at S = K = 100, T = 1: the price on fresh paths, and its standard error.

    The regression is on monomials of the price and the average up to degree 4. The discounted
    price at exercise is a control variate.
    """
    rng, dt = np.random.default_rng(seed), 1 / (n_dates * steps_a_date)
    powers = [(a, b) for a, b in itertools.product(range(5), repeat=2) if a + b <= 4]
    rules = {}
    for _ in ("fit the rule", "apply it"):
        price, integral, dates = np.ones(n_paths), np.zeros(n_paths), []
        for date in range(1, n_dates + 1):
            for _ in range(steps_a_date):
                shock = sigma * np.sqrt(dt) * rng.standard_normal(n_paths)
                following = price * np.exp((rate - sigma**2 / 2) * dt + shock)
                price, integral = following, integral + (price + following) * dt / 2
            dates.append((date / n_dates, price, integral * n_dates / date))
        cash, control = np.zeros(n_paths), price * np.exp(-rate)
        for t, price, average in reversed(dates):
            rows = np.flatnonzero(average < 1)
            basis = np.column_stack(
                [(price[rows] - 1) ** a * (average[rows] - 1) ** b for a, b in powers]
            )
            if t not in rules:
                rules[t] = np.linalg.lstsq(basis, cash[rows])[0]
            paid = (1 - average[rows]) * np.exp(-rate * t)
            stop = paid > basis @ rules[t]
            cash[rows[stop]], control[rows[stop]] = (
                paid[stop],
                price[rows[stop]] * np.exp(-rate * t),
            )
    cash -= np.polyfit(control, cash, 1)[0] * (control - 1)
    return 100 * cash.mean(), 100 * stats.sem(cash)


def max_call_by_regression(dim, n_paths, seed, n_dates=9):
    """Longstaff–Schwartz on the catalogue's max-call: a lower bound, and its standard error.

    The assets are alike, so the regression is on cubics of the five highest prices, sorted.
    """
    rng, dt, rules = np.random.default_rng(seed), 3 / n_dates, {}
    cubics = PolynomialFeatures(3)

    def payments(n):
        logs, dates = np.zeros((n, dim), np.float32), []
        for _ in range(n_dates):
            logs += 0.2 * dt**0.5 * rng.standard_normal(logs.shape, np.float32) - 0.07 * dt
            dates.append(np.exp(np.sort(logs)[:, :-6:-1], dtype=float))
        cash = np.maximum(dates[-1][:, 0] - 1, 0)
        for date in reversed(range(n_dates - 1)):
            cash *= np.exp(-0.05 * dt)
            rows = np.flatnonzero(dates[date][:, 0] > 1)
            basis, paid = cubics.fit_transform(dates[date][rows] - 1), dates[date][rows, 0] - 1
            if date not in rules:
                rules[date] = np.linalg.lstsq(basis, cash[rows])[0]
            stop = paid > basis @ rules[date]
            cash[rows[stop]] = paid[stop]
        return 100 * np.exp(-0.05 * dt) * cash

    payments(300_000)  # This fits the rule.
    cash = np.concatenate([payments(100_000) for _ in range(n_paths // 100_000)])
    return cash.mean(), stats.sem(cash)


def rough_bergomi_call(n_paths, n_steps, seed, hurst=0.07, eta=1.9, rho=-0.9, xi=0.235**2):
    """Conditional Monte Carlo at S = K = T = 1: the price and its standard error.

    Given the variance's noise, the price is lognormal, so Black–Scholes integrates the rest. The
    hybrid scheme is written out as a matrix, with its covariances by quadrature.
    """
    rng, dt = np.random.default_rng(seed), 1 / n_steps
    cells = [
        integrate.quad(lambda s: s ** (hurst - 0.5), k * dt, (k + 1) * dt)[0]
        for k in range(n_steps)
    ]
    lags = np.arange(n_steps)[None] - np.arange(n_steps)[:, None] - 1
    earlier = np.where(lags >= 1, np.take(cells, lags) / dt, 0)
    covariance = [[dt, cells[0]], [cells[0], dt ** (2 * hurst) / (2 * hurst)]]
    prices, forwards = [], []
    for size in np.diff([*range(0, n_paths, 10_000), n_paths]):
        dw, latest = rng.multivariate_normal([0, 0], covariance, (n_steps, size)).T
        volterra = dw @ earlier
        volterra[:, 1:] += latest[:, :-1]
        compensator = eta**2 / 2 * (dt * np.arange(n_steps)) ** (2 * hurst)
        variance = xi * np.exp(eta * np.sqrt(2 * hurst) * volterra - compensator)
        total = variance.sum(axis=1) * dt
        forward = np.exp(rho * (np.sqrt(variance) * dw).sum(axis=1) - rho**2 * total / 2)
        spread = np.sqrt((1 - rho**2) * total)
        d1 = np.log(forward) / spread + spread / 2
        prices.append(forward * stats.norm.cdf(d1) - stats.norm.cdf(d1 - spread))
        forwards.append(forward)
    price, forward = np.concatenate(prices), np.concatenate(forwards)
    price -= np.polyfit(forward, price, 1)[0] * (forward - 1)
    return price.mean(), stats.sem(price)
