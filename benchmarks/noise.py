"""Families of series without a change, for measuring false alarms."""

from collections.abc import Callable

import numpy as np
from scipy.signal import lfilter

Shape = tuple[int, int]
Family = Callable[[np.random.Generator, Shape], np.ndarray]

_BURN_IN = 200


def arma(ar: tuple[float, ...] = (), ma: tuple[float, ...] = (), df: float | None = None) -> Family:
    """Stationary noise, with normal shocks or those of Student's t."""

    def draw(rng: np.random.Generator, shape: Shape) -> np.ndarray:
        longer = shape[0], shape[1] + _BURN_IN
        shocks = rng.normal(size=longer) if df is None else rng.standard_t(df, longer)
        return lfilter([1, *ma], [1, *(-a for a in ar)], shocks)[:, _BURN_IN:]

    return draw


def garch(rng: np.random.Generator, shape: Shape) -> np.ndarray:
    """GARCH(1, 1) with coefficients 0.1 and 0.8: calm and wild spells, but stationary."""
    x, variance = rng.normal(size=(shape[1] + _BURN_IN, shape[0])), np.ones(shape[0])
    for row in x:
        row *= np.sqrt(variance)
        variance = 0.1 + 0.1 * row**2 + 0.8 * variance
    return x[_BURN_IN:].T


def on(signal: Callable[[np.ndarray], np.ndarray], noise: Family) -> Family:
    """Noise around a function of the row number."""
    return lambda rng, shape: signal(np.arange(shape[1]))[None] + noise(rng, shape)


def with_gaps(family: Family) -> Family:
    """A fifth of the rows are missing."""
    return lambda rng, shape: np.where(rng.random(shape) < 0.2, np.nan, family(rng, shape))


def _wave(i: np.ndarray) -> np.ndarray:
    return 2 * np.sin(2 * np.pi * i / 12)


INDEPENDENT: dict[str, Family] = {
    "Normal": arma(),
    "t(3)": arma(df=3),
    "Log-normal": lambda rng, shape: rng.lognormal(size=shape),
    "Poisson, mean 1": lambda rng, shape: rng.poisson(1, shape) * 1.0,
    "2% spikes": lambda rng, shape: rng.normal(size=shape) + 10 * (rng.random(shape) < 0.02),
    "Cauchy": lambda rng, shape: rng.standard_cauchy(shape),
    "Uniform": lambda rng, shape: rng.random(shape),
    "Negative binomial": lambda rng, shape: rng.negative_binomial(3, 3 / 203, shape) * 1.0,
    "0 or 1, mean 0.15": lambda rng, shape: (rng.random(shape) < 0.15) * 1.0,
    "70% zeros": lambda rng, shape: rng.exponential(size=shape) * (rng.random(shape) < 0.3),
}
DEPENDENT: dict[str, Family] = {
    "AR(1), 0.5": arma((0.5,)),
    "AR(1), 0.8": arma((0.8,)),
    "AR(1), 0.5, t(3) shocks": arma((0.5,), df=3),
    "MA(1), 0.6": arma(ma=(0.6,)),
    "AR(1), -0.4": arma((-0.4,)),
    "AR(1), 0.95": arma((0.95,)),
    "AR(2), 0.4 and 0.3": arma((0.4, 0.3)),
    "ARMA(1, 1), 0.8 and -0.4": arma((0.8,), (-0.4,)),
    "Random walk": lambda rng, shape: rng.normal(size=shape).cumsum(axis=1),
    "Random walk, t(3) shocks": lambda rng, shape: rng.standard_t(3, shape).cumsum(axis=1),
    "GARCH(1, 1)": garch,
}
STRUCTURED: dict[str, Family] = {
    "Trend of 0.05 SD a row": on(lambda i: 0.05 * i, arma()),
    "Trend of 3 SD in all": on(lambda i: 3 * i / len(i), arma()),
    "Steep trend, t(3)": on(lambda i: 1.0 * i, arma(df=3)),
    "Trend, AR(1), 0.5": on(lambda i: 0.1 * i, arma((0.5,))),
    "Poisson, mean from 5 to 50": lambda rng, s: rng.poisson(np.linspace(5, 50, s[1]), s) * 1.0,
    "Season of 12": on(_wave, arma()),
    "Season of 12, AR(1), 0.5": on(_wave, arma((0.5,))),
    "Weekends, log-normal": on(lambda i: -5.0 * (i % 7 > 4), INDEPENDENT["Log-normal"]),
    "Season, trend and gaps": with_gaps(on(lambda i: _wave(i) + 0.1 * i, arma())),
}
FAMILIES = INDEPENDENT | DEPENDENT | STRUCTURED
