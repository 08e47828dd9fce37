"""Cross-validation on folds that resemble each other."""

import functools
import heapq
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.model_selection import BaseCrossValidator
from sklearn.preprocessing import StandardScaler
from sklearn.utils import check_array, check_consistent_length

import jaxclust
from jaxclust.core.checks import check_count
from jaxclust.sklearn._adapt import key_from


def _size_bounds(counts: np.ndarray, k: int) -> dict[str, int]:
    """Limits near equal sizes that groups of these counts can meet, if the largest go first."""
    loads, n = [0] * k, int(counts.sum())
    for count in sorted(counts.tolist(), reverse=True):
        heapq.heapreplace(loads, loads[0] + count)
    spare = min(int(counts.max()) - 1, n // (10 * k))  # room for unequal groups to change places
    return {"min": min(n // k - spare, *loads), "max": max(-(-n // k) + spare, *loads)}


class AnticlusterKFold(BaseCrossValidator):
    """K folds that are as alike as possible, by `jaxclust.anticluster`.

    The columns of `X` are standardised for the purpose, and a NaN counts as its column's mean.
    Folds are equal in size to within one row. With `groups`, rows of one group share a fold, sizes
    are within a tenth of equal or else as even as `GroupKFold` makes them, and classes are balanced
    as further columns.

    Args:
        n_splits: The number of folds.
        objective: As in `anticluster`: "variance" balances the means, and "kplus" the variances
            too.
        stratify: True shares each class of `y` among the folds to within one row. False balances
            `y` as one more column. "auto" takes a vector for classes if it is not numeric, or if it
            holds whole numbers that occur `n_splits` times on average.
        restarts: As in `anticluster`.
        random_state: An integer, for the same folds at each call; a `RandomState`; or None.

    `split(X, y, groups)` yields the training rows and the test rows of each fold, as indices.

    Examples:
        >>> import numpy as np
        >>> from jaxclust.sklearn import AnticlusterKFold
        >>> x = np.arange(8.0)[:, None]
        >>> [float(x[test].mean()) for _, test in AnticlusterKFold(2, random_state=0).split(x)]
        [3.5, 3.5]
    """

    __metadata_request__split: ClassVar[dict[str, bool]] = {"groups": True}

    def __init__(
        self,
        n_splits: int = 5,
        *,
        objective: str = "kplus",
        stratify: bool | str = "auto",
        restarts: int | None = None,
        random_state: Any = None,
    ) -> None:
        if stratify not in (True, False, "auto"):
            raise ValueError(f"stratify={stratify!r} must be True, False or 'auto'.")
        self.n_splits = check_count("n_splits", n_splits, least=2)
        self.objective = objective
        self.stratify = stratify
        self.restarts = restarts
        self.random_state = random_state

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """The number of folds."""
        return self.n_splits

    def _iter_test_masks(self, X: Any = None, y: Any = None, groups: Any = None) -> Iterator[Any]:
        x = check_array(X, dtype=np.float64, ensure_all_finite="allow-nan", input_name="X")
        check_consistent_length(x, y, groups)
        n, k = len(x), self.n_splits
        if k > n:
            raise ValueError(f"n_splits={k} is more than the {n} rows of X.")
        options: dict[str, Any] = {}
        if (classes := self._classes(y)) is None and y is not None:
            x = np.column_stack([x, check_array(y, ensure_2d=False, dtype=float, input_name="y")])
        if groups is None:
            options["categories"] = classes
        else:
            _, links, counts = np.unique(np.ravel(groups), return_inverse=True, return_counts=True)
            if k > len(counts):
                raise ValueError(f"n_splits={k} is more than the {len(counts)} groups.")
            options |= {"must_link": links, "sizes": _size_bounds(counts, k)}
            if classes is not None:
                x = np.column_stack([x, classes[:, None] == np.arange(classes.max() + 1)])
        x = x[:, ~np.isnan(x).all(axis=0)]
        divide = functools.partial(
            jaxclust.anticluster,
            np.nan_to_num(StandardScaler().fit_transform(x)),
            k,
            key=key_from(self.random_state),
            objective=self.objective,
            restarts=self.restarts,
        )
        try:
            folds = divide(**options).labels
        except ValueError:
            if groups is None:
                raise
            # The search can miss a tight packing. Give it a whole group's room.
            spare = int(counts.max()) - 1
            sizes = {"min": max(n // k - spare, 1), "max": -(-n // k) + spare}
            folds = divide(must_link=links, sizes=sizes).labels
        return (folds == fold for fold in range(k))

    def _classes(self, y: Any) -> np.ndarray | None:
        """The number of each row's class, or None if `y` is not to be taken for classes."""
        if y is None and self.stratify is True:
            raise ValueError("stratify=True needs y.")
        if y is None or not self.stratify:
            return None
        y = np.asarray(y)
        if y.size != len(y):
            if self.stratify is True:
                raise ValueError(f"stratify=True needs one class for each row, not {y.shape}.")
            return None
        if y.dtype == object:
            y = pd.Series(y.ravel()).infer_objects().to_numpy()
        classes, values = pd.factorize(y.ravel(), sort=True, use_na_sentinel=False)
        if self.stratify is True or y.dtype.kind not in "fiu":
            return classes
        whole = np.isfinite(values).all() and (values % 1 == 0).all()
        return classes if whole and len(values) * self.n_splits <= len(y) else None
