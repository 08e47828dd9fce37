"""Small published series, and generated ones whose changes are known."""

from jaxclust.datasets.generated import shop_sales, web_visits
from jaxclust.datasets.published import combat_deaths, olympic_100m, olympic_track
from jaxclust.datasets.synthetic import piecewise

__all__ = [
    "combat_deaths",
    "olympic_100m",
    "olympic_track",
    "piecewise",
    "shop_sales",
    "web_visits",
]
