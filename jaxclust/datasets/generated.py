"""Made-up tables whose changes are known, for the examples of `detect`."""

import numpy as np
import pandas as pd

_WEEK = np.array([0.3, 0.7, 0.8, 0.6, 0.0, -1.3, -1.1])  # Monday to Sunday


def web_visits() -> pd.Series:
    """Daily visits to an imaginary web site, January to August 2024. The data are generated.

    The level rises from 1,200 to 1,550 on 18 March and falls to 1,350 on 24 June. Around it lie a
    weekly pattern and normal noise with a standard deviation of 60. Two days have a burst of
    visits, one an outage, and the five days from 6 May are missing.

    Returns:
        The visits, indexed by day.

    Examples:
        >>> from jaxclust import datasets
        >>> datasets.web_visits().index[0]
        Timestamp('2024-01-01 00:00:00')
    """
    days = pd.date_range("2024-01-01", "2024-08-31", name="day")
    level = 1200 + 350 * (days >= "2024-03-18") - 200 * (days >= "2024-06-24")
    # NumPy promises that RandomState, unlike its newer generators, never changes its numbers.
    noise = np.random.RandomState(0).normal(0, 60, len(days))
    visits = pd.Series(level + 130 * _WEEK[days.day_of_week] + noise, days, name="visits")
    visits[pd.to_datetime(["2024-02-14", "2024-04-23", "2024-08-01"])] += [750, -850, 650]
    return visits.drop(pd.date_range("2024-05-06", periods=5)).round().astype(int)


def shop_sales() -> pd.DataFrame:
    """Daily sales of six imaginary shops, January to April 2024. The data are generated.

    All have a weekly pattern and normal noise, and lack 3% of their days. Three change: Harbour
    rises by 90 on 4 March, Market falls by 120 on 12 February, and Station starts to grow by 4 a
    day on 26 February. Airport opens in February, Campus has one day of very high sales, and
    Old Town grows steadily throughout.

    Returns:
        A long table of `day`, `shop` and `sales`, sorted by day.

    Examples:
        >>> from jaxclust import datasets
        >>> list(datasets.shop_sales())
        ['day', 'shop', 'sales']
    """
    days, random = pd.date_range("2024-01-01", "2024-04-30", name="day"), np.random.RandomState(0)
    levels = {
        "Airport": np.where(days >= "2024-02-01", 700, np.nan),
        "Campus": 300 + 400 * (days == "2024-03-15"),
        "Harbour": 450 + 90 * (days >= "2024-03-04"),
        "Market": 620 - 120 * (days >= "2024-02-12"),
        "Old Town": 380 + np.arange(len(days)),
        "Station": 500 + 4 * np.maximum((days - pd.Timestamp("2024-02-26")).days.to_numpy(), 0),
    }
    wide = pd.DataFrame(levels, days) - 40 * _WEEK[days.day_of_week, None]
    wide = (wide + random.normal(0, 25, wide.shape)).mask(random.rand(*wide.shape) < 0.03)
    long = wide.round(2).melt(var_name="shop", value_name="sales", ignore_index=False)
    return long.dropna().sort_index(kind="stable").reset_index()
