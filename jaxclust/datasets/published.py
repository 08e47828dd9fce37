"""The series of Hartigan (1975), *Clustering Algorithms*, chapter 6."""

from importlib.resources import files

import pandas as pd


def _table(name: str) -> pd.DataFrame:
    with (files("jaxclust.datasets") / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file, index_col=0)


def olympic_100m() -> pd.Series:
    """Winning times in the Olympic men's 100 m, in tenths of a second, indexed by year.

    These are the 16 values behind Tables 6.2 to 6.4 of Hartigan (1975), *Clustering Algorithms*,
    who took them from *The World Almanac* (1966). They are the `m100` column of `olympic_track`
    without the games of 1906 and with a last value of 99, whose year, 1968, is inferred.

    Returns:
        The 16 times, indexed by year.

    Examples:
        >>> from jaxclust import datasets
        >>> datasets.olympic_100m().loc[1896:1904].tolist()
        [120, 108, 110]
    """
    return _table("olympic_100m")["m100"]


def olympic_track() -> pd.DataFrame:
    """Winning times at seven Olympic distances, 1896 to 1964, in tenths of a second.

    Table 6.1 of Hartigan (1975), *Clustering Algorithms*, from *The World Almanac* (1966). The
    index is the year, and the columns are `m100` to `m10000`. A race that was not run is NaN, so
    pass `missing="skip"`. The figures are as printed, unchecked against the official records.

    Returns:
        A table of 16 games and seven distances.

    Examples:
        >>> from jaxclust import datasets
        >>> datasets.olympic_track().shape
        (16, 7)
    """
    return _table("olympic_track")


def combat_deaths() -> pd.DataFrame:
    """Combat deaths in Indochina for each month of 1966 to 1971, indexed by monthly periods.

    Table 6.6 of Hartigan (1975), *Clustering Algorithms*, from the US Department of Defense
    (1972), in whose terms the columns are named: `us`, `svn` (South Vietnam), `third` (their other
    allies) and `enemy`. The figures are as printed, unchecked against the primary records.

    Returns:
        A table of 72 months and four columns.

    Examples:
        >>> from jaxclust import datasets
        >>> int(datasets.combat_deaths().loc["1968-05", "us"])
        2169
    """
    table = _table("combat_deaths")
    return table.set_axis(pd.PeriodIndex(table.index, freq="M"))
