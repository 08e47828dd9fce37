"""The commands other than `segment`."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.cluster import hierarchy

import jaxclust
from jaxclust.cli import parser
from jaxclust.core.results import replace

TOWNS = """\
town,coast,x,y
Aa,yes,0,0
Bb,no,1,0
Cc,yes,0,2
Dd,no,7,
Ee,no,10,10
Ff,yes,11,10
Gg,no,10,12
"""
POINTS = pd.read_csv(io.StringIO(TOWNS), index_col=0)[["x", "y"]].dropna()


@pytest.fixture
def towns(run):
    Path("towns.csv").write_text(TOWNS)
    return run


def assert_two_clusters(labels):
    assert labels in ([0, 0, 0, -1, 1, 1, 1], [1, 1, 1, -1, 0, 0, 0])


def is_png(name):
    return Path(name).read_bytes().startswith(b"\x89PNG")


def test_kmeans(towns):
    done = towns("kmeans towns.csv -k 2 --out rows.csv --plot picture.png")
    assert "Not used: town (text), coast (text)" in done.out
    assert "2 clusters: sum of squares 6.66667, 97.8% of the variance" in done.out
    assert "Left out 1 row with a missing value, most in column 'y': line 5" in done.err
    assert_two_clusters(pd.read_csv("rows.csv")["cluster"].fillna(-1).tolist())
    assert is_png("picture.png")


def test_kmeans_reports_centres_in_the_files_units(towns):
    found = towns("kmeans towns.csv -k 2 --scale standard --json").json
    np.testing.assert_allclose(sorted(found["centers"]), np.array([[1, 2], [31, 32]]) / 3)
    assert found["loss"] < 1


def test_kmeans_chooses_k(towns):
    found = towns("kmeans towns.csv --max-k 3 --json").json
    assert (found["k"], len(found["losses"])) == (2, 3)
    assert "Hartigan's rule" in towns("kmeans towns.csv --max-k 3").out


def test_one_dominant_column_is_pointed_out(run):
    (POINTS * [1000, 1]).to_csv("wide.csv")
    assert "Column 'x' has 99% or more of the variance" in run("kmeans wide.csv -k 2").err


def test_medoids_from_coordinates_and_from_a_matrix(towns):
    found = towns("medoids towns.csv -k 2 --json").json
    assert (found["medoid_names"], found["medoids"], found["loss"]) == (["Aa", "Ee"], [0, 4], 6)
    assert_two_clusters(found["labels"])
    matrix = np.linalg.norm(POINTS.to_numpy()[:, None] - POINTS.to_numpy(), axis=2)
    pd.DataFrame(matrix, POINTS.index, POINTS.index).to_csv("matrix.csv")
    out = towns("medoids matrix.csv -k 2 --metric precomputed --plot picture.png").out
    assert "distance 6\n" in out and out.split()[-1] == "Ee"
    assert is_png("picture.png")


@pytest.mark.parametrize(("command", "heuristic"), [("kmeans",) * 2, ("medoids", "kmedoids")])
def test_certify_proves_the_optimum_or_finds_it(towns, command, heuristic, monkeypatch):
    line = f"{command} towns.csv -k 2 --certify"
    found = towns(f"{line} --json").json
    assert found["proved"] and 0.9999 * found["loss"] <= found["lower_bound"] <= found["loss"]
    search = getattr(jaxclust, heuristic)

    def poor(x, k, **options):
        fit = search(x, k, **options)
        return fit if "init" in options else replace(fit, labels=np.arange(6) % 2, loss=999.0)

    monkeypatch.setattr(jaxclust, heuristic, poor)
    out = towns(f"{line} --seconds 30 --plot picture.png").out
    assert "Proved optimal" in out and "whose loss was 999" in out
    assert_two_clusters(towns(f"{line} --json").json["labels"])


def test_tree(towns):
    found = towns("tree towns.csv -k 2 --json --plot picture.png").json
    wanted = hierarchy.linkage(POINTS, "ward")
    np.testing.assert_allclose(np.array(found["linkage"])[:, 2:], wanted[:, 2:])
    assert found["leaves"] == [0, 1, 2, 4, 5, 6]
    assert_two_clusters(found["labels"])
    assert is_png("picture.png")
    assert "3 rows  3 rows" in towns("tree towns.csv").out


def test_anticluster(run):
    Path("pupils.csv").write_text("mark,twins,sex\n1,a,f\n2,a,m\n3,,f\n4,,m\n5,,f\n6,,f\n")
    line = "anticluster pupils.csv -k 2 --must-link twins --categories sex"
    found = run(f"{line} --json").json
    assert [label == found["labels"][0] for label in found["labels"]] == [1, 1, 0, 0, 0, 1]
    assert found["categories"] == {"sex": {"f": [2, 2], "m": [1, 1]}}
    assert sorted(found["means"]) == [[3], [4]]
    assert "Rows by sex" in run(f"{line} --plot picture.png").out
    assert is_png("picture.png")


def test_breaks(towns):
    found = towns("breaks towns.csv -k 2 --json --out rows.csv --plot picture.png").json
    assert [one["edges"] for one in found["series"]] == [[0, 1, 11], [0, 2, 12]]
    assert "'y' has 1 missing value, in no class: line 5" in found["notes"][0]
    assert Path("rows.csv").read_text().splitlines()[4] == "Dd,no,7,,1,"
    assert is_png("picture.png")
    assert "1 7 11 4 9.500" in " ".join(towns("breaks -k 2 --columns x y towns.csv").out.split())


def test_null(run):
    found = run("null -n 50 --json --out draws.csv --plot picture.png").json
    assert found["largest"]["95%"] == pytest.approx(3.59, abs=0.06)  # the true 95% point
    draws = pd.read_csv("draws.csv")
    assert draws.shape == (9999, 9)
    np.testing.assert_allclose(draws.mean(), found["mean"])
    assert is_png("picture.png")
    assert f"exceeds {found['largest']['95%']:.2f}" in run("null -n 50").out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("kmeans absent.csv", "absent.csv: No such file"),
        ("kmeans .", "Is a directory"),
        ("kmeans towns.csv -k 7", "-k 7 is more than the 6 complete rows"),
        ("kmeans towns.csv --weights y", "Line 5, column 'y' has '', but a weight"),
        ("kmeans towns.csv --columns town", "Line 2, column 'town' has 'Aa'"),
        ("medoids towns.csv -k 2 --metric precomputed", "7 rows and 2 data columns"),
        ("kmeans towns.csv --certify --weights x", "no bound for weighted rows"),
        ("medoids towns.csv -k 2 --seconds 5", "Add --certify"),
        ("anticluster towns.csv -k 1 --cannot-link x", "--cannot-link keeps the 2 rows"),
        ("tree towns.csv --out rows.csv", "needs -k or --height"),
        ("anticluster towns.csv -k 2 --metric cosine", "--objective variance works on"),
        ("null -n 5 --max-k 9", "--max-k 9 segments of at least --min-size 1"),
    ],
)
def test_bad_requests_get_one_line(towns, line, message):
    assert message in towns(line, 1).err


def test_the_parser_offers_the_librarys_choices():
    from jaxclust.clustering.anticluster.kernel import OBJECTIVES
    from jaxclust.costs.named import NAMES
    from jaxclust.geometry import metrics, scaling
    from jaxclust.inference.significance import NULLS

    assert set(parser.COSTS) == set(NAMES) - {"precomputed"}
    assert set(parser.NULLS) == set(NULLS)
    assert set(parser.OBJECTIVES) == set(OBJECTIVES)
    assert set(parser.METRICS) <= set(metrics.NAMES)
    assert set(parser.SCALINGS) <= set(scaling.METHODS)
    for call, names in [
        (lambda: jaxclust.linkage([1, 2], "?"), parser.LINKAGES),
        (lambda: jaxclust.kmeans([1, 2], 1, key=0, method="?"), parser.KMEANS_METHODS),
        (lambda: jaxclust.kmedoids([1, 2], 1, method="?"), parser.MEDOID_METHODS),
    ]:
        with pytest.raises(ValueError, match="Choose from") as refusal:
            call()
        assert set(str(refusal.value).split("from")[1].split("'")[1::2]) == set(names)
