"""`modal_density` against enumeration and against isotonic regression."""

import itertools
from fractions import Fraction

import jax
import numpy as np
import pytest
from scipy.optimize import isotonic_regression

from jaxclust import JaxclustWarning, Status, kernels, modal_density
from tests.support import assert_lowers, compiles_nothing, expected

EIGHT = np.array([13.0, 0, 20, 4, 6, 15, 16, 3])


def peaks(heights):
    """The number of modes. Heights within rounding of each other count as level."""
    steps = np.diff(np.concatenate([[0], heights, [0]]))
    signs = np.sign(steps[np.abs(steps) > 1e-9 * heights.max()])
    return int((np.diff(signs) < 0).sum())


def score(counts, heights):
    return (counts[counts > 0] * np.log(heights[counts > 0])).sum()


def by_enumeration(counts, widths, modes):
    """The best likelihood over every way to pool neighbours."""
    best = -np.inf
    for breaks in itertools.product([0, 1], repeat=len(widths) - 1):
        pool = np.cumsum([0, *breaks])
        heights = (np.bincount(pool, counts) / np.bincount(pool, widths))[pool] / counts.sum()
        if peaks(heights) <= modes:
            best = max(best, score(counts, heights))
    return best


def by_recurrence(x, modes):
    """The best likelihood over every way to divide the gaps into rising and falling runs."""
    gaps = np.diff(np.sort(x))
    runs = np.full((2, len(x), len(x)), -np.inf)
    for i, j in itertools.combinations_with_replacement(range(len(x)), 2):
        for falling in (0, 1):  # a rising density has falling gaps
            fit = isotonic_regression(gaps[i:j], increasing=bool(falling)).x if j > i else gaps[:0]
            runs[falling, i, j] = -np.log(fit * len(gaps)).sum()
    best = runs[0, 0]
    for run in range(1, 2 * modes):
        best = (best[:, None] + runs[run % 2]).max(axis=0)
    return best[-1]


def assert_sound(edges, heights, modes):
    assert (heights * np.diff(edges)).sum() == pytest.approx(1)
    assert peaks(heights) <= modes


def test_the_reference_fits(kernel):
    reference = expected()["worked_examples"]["k_modal_density"]
    assert reference["x"] == sorted(EIGHT)
    for fit in reference["fits"]:
        density = modal_density(EIGHT, fit["k"])
        assert density.edges.tolist() == reference["x"]
        assert density.heights == pytest.approx([Fraction(h) for h in fit["gap_heights_exact"]])
        assert density.log_likelihood == pytest.approx(fit["log_likelihood"], rel=1e-12)


@pytest.mark.smoke
def test_equals_enumeration_on_gaps_and_on_bins(kernel):
    r = np.random.default_rng(0)
    distinct = [r.choice(24, 8, replace=False) for _ in range(30)]  # with many equal gaps
    x = np.vstack([distinct, r.standard_cauchy((20, 8)), r.integers(7, size=(30, 8))])
    fits = modal_density(x, 2, min_width=np.where(np.arange(80) < 50, 1e-9, 1), batched=True)
    for i, values in enumerate(x):
        if i < 50:
            counts, widths = np.ones(7), np.diff(np.sort(values))
        else:
            counts = np.bincount((values - values.min()).astype(int))
            widths = np.ones(len(counts))
        best = by_enumeration(counts, widths, 2)
        assert fits.log_likelihood[i] == pytest.approx(best, rel=1e-9), i
        assert_sound(fits.edges[i], fits.heights[i], 2)
    np.testing.assert_allclose(np.log(fits.pdf(x)[50:]).sum(axis=1), fits.log_likelihood[50:])


def test_equals_the_plain_recurrence_in_a_ragged_batch(kernel):
    r = np.random.default_rng(1)
    x = [r.normal(size=n) + 5 * r.integers(4, size=n) for n in (2, 30, 64, 70)]
    x += [np.arange(50.0), np.arange(60.0) ** 2 + 1e9, np.cumsum(2 + np.sin(np.arange(66) / 2))]
    fits = modal_density(x, 3)
    assert fits.edges.shape == (7, 70)
    for i, values in enumerate(x):
        assert fits.log_likelihood[i] == pytest.approx(by_recurrence(values, 3), abs=1e-9), i
        assert_sound(fits.edges[i], fits.heights[i], 3)


def test_rounded_data_is_binned_at_its_step():
    r = np.random.default_rng(2)
    x = np.round(r.normal(size=20_000) + 6 * r.integers(2, size=20_000), 1)
    x[::2] = x[::2] + 0.7 - 0.7  # copies of one number that differ in the last place
    x[0] = np.nan
    density = modal_density(x, 2, missing="skip")
    assert density.bin_width == pytest.approx(0.1)
    assert_sound(density.edges, density.heights, 2)
    grid = np.arange(-3, 9, 0.1)
    truth = (np.exp(-(grid**2) / 2) + np.exp(-((grid - 6) ** 2) / 2)) / np.sqrt(8 * np.pi)
    assert np.abs(density.pdf(grid) - truth).max() < 0.03


def test_pdf_and_to_frame():
    density = modal_density([1, 1, 1, 2, 2, 7, 8, 8], 2)
    assert density.pdf([0.4, 0.5, 2, 4, 8.5, 9]).tolist() == [0, 3 / 8, 2 / 8, 0, 2 / 8, 0]
    assert np.isnan(density.pdf(np.nan))
    table = modal_density(EIGHT, 1).to_frame()
    assert table[["lower", "upper"]].to_numpy().tolist()[2:] == [[4, 6], [6, 16], [16, 20]]
    assert (7 * table["mass"]).tolist() == pytest.approx([1, 1, 1, 3, 1])


def test_transforms_agree_in_float32(kernel):
    x = np.stack([EIGHT + 1e5, np.full(8, 2), EIGHT // 5]).astype(np.float32)
    traced = jax.jit(jax.vmap(lambda x: modal_density(x, 2)))(x)
    assert traced.status.tolist() == [Status.OK, Status.INFEASIBLE, Status.OK]
    assert traced.heights.dtype == np.float32
    for i in (0, 2):
        wide = modal_density(x[i].astype(float), 2)
        np.testing.assert_allclose(traced.pdf(x + 0.25)[i], wide.pdf(x[i] + 0.25), rtol=1e-6)
    with compiles_nothing():
        modal_density(EIGHT + 1, 2)


def test_an_accelerator_gets_the_wide_form():
    x = EIGHT.astype(np.float32)
    assert "xla_cpu" not in assert_lowers(lambda x: modal_density(x, 2, min_width=0.5), x)


def test_the_kernels_agree_over_several_strips():
    r = np.random.default_rng(3)
    x = np.stack([r.normal(size=300) + 5 * r.integers(3, size=300), r.standard_cauchy(300)])
    options = {"min_width": np.array([1e-12, 1e-3]), "batched": True}  # gaps, and sparse bins
    with kernels("wide"):
        wide = modal_density(x, 3, **options)
    assert wide.heights.shape[1] > 512
    np.testing.assert_allclose(wide.log_likelihood, modal_density(x, 3, **options).log_likelihood)


def test_degenerate_input():
    assert modal_density([3.0], 4, min_width=2).edges.tolist() == [2, 4]
    with pytest.raises(ValueError, match="min_width must be positive"):
        modal_density([3.0], 1, min_width=0)
    with pytest.raises(ValueError, match="two distinct values"):
        modal_density(np.full(8, 3.0), 2)
    with pytest.raises(ValueError, match="modes=0"):
        modal_density(EIGHT, 0)
    with pytest.raises(ValueError, match="one variable"):
        modal_density(np.ones((4, 2)), 1)
    x = np.tile(EIGHT, (80, 1))
    x[3, 0] = np.inf
    with pytest.warns(JaxclustWarning, match="1 of 80"):
        fits = modal_density(x, 2, min_width=np.ones(80), batched=True)
    assert np.isnan(fits.heights[3]).all()
    assert np.isfinite(np.delete(fits.heights, 3, axis=0)).all()
