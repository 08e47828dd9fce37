"""Maps of the changes in a cube."""

from typing import Any

import matplotlib as mpl
import matplotlib.dates as mdates
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from jaxclust.core.checks import check_choice
from jaxclust.plot.common import axes, literal

_UNCHANGED = "0.85"
_MOST_CELLS = 2000  # along a side; a figure has no more dots than that
_LEAST_P = 1e-9
_ACROSS = ("x", "lon", "longitude", "rlon", "easting")
_TITLES = {
    "date": "Date of the largest change",
    "size": "Size of the largest change",
    "k": "Number of changes",
    "p_value": "p-value",
}


def change_map(
    changes: Any, show: str = "date", *, fdr: float | None = 0.05, ax: Axes | None = None
) -> Axes:
    """A map of the pixels that changed. The others are grey, and those without an answer blank.

    Args:
        changes: The Dataset from `jaxclust.xarray.detect`, with two dimensions of pixels. Select
            from any others first. With one dimension, each pixel is a dot.
        show: The `"date"` or the `"size"` of the largest change, `"k"` for the number of changes,
            or the `"p_value"` of every pixel.
        fdr: The false discovery rate at which a pixel counts as changed. None shows every change.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import jaxclust, xarray as xr
        >>> maps = {"k": [[2, 1]], "p_value": [[0.001, 0.6]], "size": [[-0.4, float("nan")]]}
        >>> changes = xr.Dataset({name: (["y", "x"], maps[name]) for name in maps})
        >>> jaxclust.plot.change_map(changes, "size").get_title(loc="left")
        'Size of the largest change'
    """
    from jaxclust.xarray.changes import discoveries
    from jaxclust.xarray.cube import field_of

    names = ("k", "p_value", check_choice("show", show, _TITLES))
    dims = map_dims(field_of(changes, names[-1]).sizes)
    changes = changes[list({field_of(changes, name).name for name in names})].compute()
    k, _, shown = (field_of(changes, name) for name in names)
    changed = k > 1 if fdr is None else discoveries(changes, fdr)
    shown = shown if show == "p_value" else (shown - 1 if show == "k" else shown).where(changed)
    units = shown.attrs.get("units", "") if show in ("date", "size") else ""
    shown, unchanged = (_flattened(layer, dims) for layer in (shown, (k > 0) & shown.isnull()))

    values, ax = _as_numbers(shown.values), axes(ax, (6, 5))
    colours = _colours(show, values[~np.isnan(values)])
    values = np.maximum(values, _LEAST_P) if show == "p_value" else values
    grey = mpl.colors.ListedColormap([_UNCHANGED])
    if len(dims) == 2:
        _image(ax, shown, np.where(unchanged, 0, np.nan), cmap=grey)
        drawn = _image(ax, shown, values, **colours)
    else:
        places = _places(shown, dims[0])
        ax.plot(places[unchanged.values], np.zeros(int(unchanged.sum())), "s", color=_UNCHANGED)
        drawn = ax.scatter(places, np.zeros(len(places)), c=values, marker="s", **colours)
        ax.set(xlabel=_label(shown, dims[0]), yticks=[])
    if not np.isnan(values).all():
        _colour_bar(ax, drawn, show, shown.dtype.kind, "" if units == "1" else units)
    ax.set_title(_TITLES[show], loc="left")
    keys = [("no change found", _UNCHANGED, unchanged.any()), ("no answer", "w", (k < 0).any())]
    patches = [Patch(fc=colour, ec="0.5", label=name) for name, colour, used in keys if used]
    if patches:
        place: Any = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 4}
        ax.legend(handles=patches, ncols=2, frameon=False, fontsize="small", **place)
    return ax


def map_dims(sizes: Any) -> list[Any]:
    """The dimensions of a map with these sizes: the one that runs up, then the one across."""
    dims = list(sizes) if len(sizes) <= 2 else [dim for dim in sizes if sizes[dim] > 1]
    if not dims:
        raise ValueError("A map needs several pixels, but this is a single series.")
    if len(dims) > 2:
        raise ValueError(
            f"A map has two dimensions, but the pixels have {', '.join(map(str, dims))}. "
            f"Select from the others, as in changes.isel({dims[0]}=0)."
        )
    return sorted(dims, key=lambda dim: str(dim).lower() in _ACROSS)


def _flattened(layer: Any, dims: list[Any]) -> Any:
    layer = layer.squeeze([dim for dim in layer.dims if dim not in dims]).transpose(*dims)
    return layer.thin({dim: -(-layer.sizes[dim] // _MOST_CELLS) for dim in dims})


def _as_numbers(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "M":
        return mdates.date2num(values)
    return values / np.timedelta64(1, "D") if values.dtype.kind == "m" else values.astype(float)


def _colours(show: str, values: np.ndarray) -> dict[str, Any]:
    if show == "p_value":
        return {"cmap": "magma", "norm": mpl.colors.LogNorm(_LEAST_P, 1)}
    if not len(values):
        return {}
    if show == "size":  # a few extreme pixels must not wash out the rest
        reach = np.quantile(np.abs(values), 0.99) or 1.0
        return {"cmap": "RdYlBu", "vmin": -reach, "vmax": reach}
    if show == "k":
        most = int(values.max())
        return {"cmap": mpl.colormaps["plasma"].resampled(most), "vmin": 0.5, "vmax": most + 0.5}
    margin = float(values.min() == values.max())
    return {"cmap": "viridis", "vmin": values.min() - margin, "vmax": values.max() + margin}


def _places(layer: Any, dim: Any) -> np.ndarray:
    """A dimension's coordinate if it can be drawn to scale, and else its positions."""
    if dim in layer.indexes and layer[dim].dtype.kind in "iuf":
        steps = np.diff(layer[dim].values.astype(float))
        if (steps > 0).all() or (steps < 0).all():
            return layer[dim].values
    return np.arange(layer.sizes[dim])


def _label(layer: Any, dim: Any) -> str:
    units = layer[dim].attrs.get("units")
    return literal(f"{dim} ({units})" if units else dim)


def _image(ax: Axes, layer: Any, values: np.ndarray, **colours: Any) -> Any:
    up, across = layer.dims
    y, x = _places(layer, up), _places(layer, across)
    mesh = ax.pcolormesh(_edges(x), _edges(y), values, rasterized=True, **colours)
    ax.set(xlabel=_label(layer, across), ylabel=_label(layer, up))
    ax.yaxis.set_inverted(up not in layer.indexes)  # an image's first row is its top
    if 0.2 < np.ptp(_edges(y)) / np.ptp(_edges(x)) < 5:
        ax.set_aspect("equal")
    ax.ticklabel_format(style="plain", useOffset=False)
    ax.locator_params(nbins=4)
    return mesh


def _edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres[0] + np.array([-0.5, 0.5])
    padded = np.pad(centres.astype(float), 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def _colour_bar(ax: Axes, drawn: Any, show: str, kind: str, units: str) -> None:
    label = "days" if kind == "m" else literal(units)
    bar = ax.figure.colorbar(drawn, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=label)
    if kind == "M":
        bar.locator = mdates.AutoDateLocator(minticks=3, maxticks=8)
        bar.formatter = mdates.AutoDateFormatter(bar.locator)
    elif show == "k":
        bar.locator = mpl.ticker.MaxNLocator(integer=True, min_n_ticks=1)
    elif show == "date":
        bar.formatter = mpl.ticker.ScalarFormatter(useOffset=False)
