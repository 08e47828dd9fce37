"""The commands and their flags. Only the standard library is imported, so `--help` is instant."""

import argparse
import textwrap
from typing import Any, NoReturn

from jaxclust import __version__
from jaxclust.cli import values
from jaxclust.cli.values import whole

GENERATED_EXAMPLES = ("web-visits", "shop-sales")
EXAMPLES = ("combat-deaths", "olympic-100m", "olympic-track", *GENERATED_EXAMPLES)
COSTS = (
    "l2",
    "l1",
    "huber",
    "normal",
    "poisson",
    "negative-binomial",
    "exponential",
    "bernoulli",
    "linear",
    "rbf",
)
NULLS = ("normal", "permutation", "ar1", "block", "fitted", "robust")
METRICS = (
    *("euclidean", "sqeuclidean", "manhattan", "chebyshev", "lance", "oblique", "mahalanobis"),
    *("cosine", "correlation", "matching", "jaccard", "mismatches", "precomputed"),
)
LINKAGES = (
    *("ward", "single", "complete", "average", "weighted", "centroid", "median", "beta"),
    "flexible",
)
KMEANS_METHODS = ("hartigan-wong", "exchange", "lloyd", "macqueen")
MEDOID_METHODS = ("pam", "fasterpam")
OBJECTIVES = ("variance", "kplus", "diversity", "dispersion")
SCALINGS = ("standard", "range", "minmax", "log")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(formatter_class=formatter, allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxclust: error: {message}. See {self.prog} --help.\n")


def build_parser() -> argparse.ArgumentParser:
    """The parser of the whole command line."""
    parser = _Parser(
        prog="jaxclust",
        description="Exact segmentation with p-values, and clustering, for the tables in files.",
        epilog=_examples("detect --example web-visits", "kmeans iris.csv -k 3 --out labels.csv")
        + "\n\nEach command has its own --help.",
    )
    parser.add_argument("--version", action="version", version=f"jaxclust {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands")
    for add in (_detect, _segment, _breaks, _kmeans, _medoids, _tree, _anticluster, _null, _check):
        add(commands)
    return parser


def _examples(*lines: str) -> str:
    return "examples:\n" + "\n".join(f"  jaxclust {line}" for line in lines)


def _command(commands: Any, usage: str, summary: str, more: str, *examples: str) -> Any:
    return commands.add_parser(
        usage.split()[0],
        help=summary[0].lower() + summary[1:],
        usage=f"jaxclust {usage} [options]",
        prog=f"jaxclust {usage.split()[0]}",
        description=textwrap.fill(f"{summary}. {more}", 78) + "\n\n" + _examples(*examples),
    )


def _choice(group: Any, flag: str, names: tuple[str, ...], what: str, default: Any = ...) -> None:
    """A flag that takes one of `names`, by default the first."""
    default = names[0] if default is ... else default
    shown = ", ".join(f"{name} (default)" if name == default else name for name in names)
    group.add_argument(
        flag,
        choices=names,
        type=str.lower,
        default=default,
        metavar="NAME",
        help=f"{what}: {shown}",
    )


def _count(group: Any, flag: str, what: str, least: int = 1, **options: Any) -> None:
    metavar = "K" if flag.endswith("-k") else "N"
    group.add_argument(flag, type=whole(least), metavar=metavar, help=what, **options)


def _seed(group: Any) -> None:
    _count(group, "--seed", "the seed of the random draws (default 0)", 0, default=0)


def _columns(group: Any, flag: str, what: str) -> None:
    group.add_argument(flag, action="extend", nargs="+", metavar="COL", help=what)


def _scale(group: Any) -> None:
    _choice(group, "--scale", SCALINGS, "put the columns on one scale first", None)


def _weights(group: Any) -> None:
    group.add_argument("--weights", metavar="COL", help="a column of how much each row counts")


def _input(parser: Any) -> Any:
    group = parser.add_argument_group("input")
    group.add_argument(
        "file",
        nargs="?",
        metavar="FILE",
        help="CSV, TSV, .npy, Parquet, xlsx, or - for standard input",
    )
    _choice(group, "--example", EXAMPLES, "built-in data in place of a file", None)
    _columns(group, "--columns", "the data columns, by name or number (default: all measurements)")
    return group


def _series_input(parser: Any) -> Any:
    group = _input(parser)
    _columns(group, "--by", "long form: a series for each value of these columns")
    _columns(group, "--time", "the columns that order the rows, or none (default: a date or year)")
    group.add_argument("--joint", action="store_true", help="cut all columns at the same places")
    return group


def _output(parser: Any, rows: str, picture: str) -> Any:
    group = parser.add_argument_group("output")
    add = group.add_argument
    add("--json", action="store_true", help="print JSON in place of the summary")
    add("--out", metavar="FILE", help=f"write {rows} (.csv, .tsv, .parquet, .xlsx)")
    add("--plot", metavar="FILE", help=f"draw {picture} (.png, .svg, .pdf)")
    add("--no-cache", action="store_true", help="neither read nor keep compiled code on disk")
    return group


def _reading(parser: Any) -> None:
    add = parser.add_argument_group("reading (only where the file leaves a doubt)").add_argument
    add("--encoding", metavar="NAME", help="such as utf-8, cp1252 or gbk")
    add("--sep", type=values.separator, metavar="CHAR", help="the separator, or tab or space")
    add("--decimal", type=values.decimal_mark, metavar="MARK", help="point or comma")
    add("--date-order", choices=("dmy", "mdy", "ymd"), metavar="ORDER", help="dmy, mdy or ymd")
    add("--header", type=values.header_line, metavar="LINE", help="the line of the names, or none")
    add(
        "--skip-lines",
        type=values.line_spans,
        metavar="LINES",
        help="leave out these lines, such as 2,40-42, and no others; or none",
    )
    add("--na", action="append", metavar="WORD", help="one more spelling of a missing value")
    add("--sheet", metavar="NAME", help="the sheet of an xlsx file")


def _detect(commands: Any) -> None:
    parser = _command(
        commands,
        "detect FILE",
        "Find when series changed, and say whether noise could explain it",
        "Each numeric column is a series, and a date or year column is its time. The level, the "
        "trend or the spread may change. A stable season and outliers are no changes.",
        "detect --example web-visits --plot visits.png",
        "detect --example shop-sales --by shop",
        "detect sales.xlsx --by shop --columns units --out changes.xlsx --per change",
        "detect cube.nc --var ndvi --out changes.nc --plot map.png",
    )
    group = _series_input(parser)
    group.add_argument(
        "--var",
        metavar="NAME",
        help="the variable of a cube (.nc, .zarr), whose --out may be a cube and --plot is a map",
    )
    _choice(group, "--repeats", ("sum", "mean"), "merge a series' rows that share a time", None)
    group = parser.add_argument_group("changes")
    _choice(group, "--model", ("auto", "level", "trend", "spread"), "what may change")
    group.add_argument(
        "--period",
        type=values.period,
        default="auto",
        metavar="P",
        help="the season's length: auto (default), none, 24h, 7d, 1y, or a number in units of time",
    )
    group.add_argument(
        "--alpha", type=values.fraction, default=0.05, metavar="A", help="the test's level (0.05)"
    )
    group.add_argument(
        "--fdr", type=values.fraction, metavar="Q", help="the false discovery rate (as --alpha)"
    )
    _count(group, "--min-size", "the fewest rows in a segment (default 3)")
    _count(group, "--max-k", "the most segments")
    group = _output(parser, "a table of the results", "the series, their fits and their changes")
    _choice(group, "--per", ("row", "change", "series"), "what --out has a row for")
    _reading(parser)


def _segment(commands: Any) -> None:
    parser = _command(
        commands,
        "segment FILE",
        "Cut series into segments, and test whether the changes are real",
        "Each numeric column is a series, and a date or year column labels the rows. Without -k "
        "or --penalty, the number of segments is the largest that is significant.",
        "segment --example combat-deaths",
        "segment flow.csv -k 3 --intervals --plot flow.png",
        "segment sales.csv --by shop --time week --columns units --json",
    )
    _series_input(parser)
    group = parser.add_argument_group("segments")
    either = group.add_mutually_exclusive_group()
    _count(either, "-k", "the number of segments")
    either.add_argument(
        "--penalty",
        type=values.penalty,
        metavar="P",
        help="the price of a cut, or bic, mbic, aic, hq",
    )
    _count(group, "--max-k", "the most segments to test (default 10, less for a short series)")
    _choice(group, "--cost", COSTS, "what a segment costs")
    _count(group, "--min-size", "the fewest rows in a segment")
    _scale(group)
    group = parser.add_argument_group("inference")
    _choice(
        group,
        "--null",
        NULLS,
        "the noise to test against, by default the cost's own; "
        "block rejects too often, 7.5%% at 5%%",
        None,
    )
    _count(group, "--draws", "series to simulate (default 9999, fewer if long; 0 for no test)", 0)
    group.add_argument(
        "--alpha", type=values.fraction, default=0.05, metavar="A", help="the test's level (0.05)"
    )
    group.add_argument("--intervals", action="store_true", help="give an interval for each cut")
    group.add_argument(
        "--level",
        type=values.fraction,
        default=0.95,
        metavar="L",
        help="the intervals' level (0.95)",
    )
    _seed(group)
    _output(parser, "the rows with their segments", "the series and their segments")
    _reading(parser)


def _breaks(commands: Any) -> None:
    parser = _command(
        commands,
        "breaks FILE",
        "Divide each column's values into natural classes",
        "These are Jenks's natural breaks, found exactly.",
        "breaks --example combat-deaths --columns us -k 4",
        "breaks towns.csv --columns income --out classes.csv",
    )
    _weights(_input(parser))
    group = parser.add_argument_group("classes")
    either = group.add_mutually_exclusive_group()
    _count(either, "-k", "the number of classes (default: chosen by BIC)")
    _count(either, "--max-k", "the most classes to choose among (default 12)")
    _choice(group, "--cost", ("l2", "l1"), "squared or absolute deviations")
    _output(parser, "the rows with their classes", "the classes on a histogram")
    _reading(parser)


def _kmeans(commands: Any) -> None:
    parser = _command(
        commands,
        "kmeans FILE",
        "Cluster the rows around their means",
        "Without -k, Hartigan's rule of thumb chooses the number of clusters.",
        "kmeans --example combat-deaths -k 3 --scale standard",
        "kmeans iris.csv --out labels.csv --plot clusters.png",
    )
    _weights(_input(parser))
    group = parser.add_argument_group("clusters")
    either = group.add_mutually_exclusive_group()
    _count(either, "-k", "the number of clusters")
    _count(either, "--max-k", "the most clusters to choose among (default 10)")
    _choice(group, "--method", KMEANS_METHODS, "the local search")
    _certify(group)
    _search(parser, group, "clusters", "the clusters")


def _medoids(commands: Any) -> None:
    parser = _command(
        commands,
        "medoids FILE -k K",
        "Cluster the rows around typical rows",
        "Any metric will do. With --metric precomputed the file is a square matrix of distances.",
        "medoids --example combat-deaths -k 3 --scale standard --metric manhattan",
    )
    _weights(_input(parser))
    group = parser.add_argument_group("clusters")
    _count(group, "-k", "the number of clusters", required=True)
    _choice(group, "--method", MEDOID_METHODS, "the search")
    _choice(group, "--metric", METRICS, "the distance")
    _certify(group)
    _search(parser, group, "clusters", "the clusters")


def _certify(group: Any) -> None:
    group.add_argument(
        "--certify", action="store_true", help="prove the optimum, or bound the distance from it"
    )
    _count(group, "--seconds", "the time limit of --certify (default 60)")


def _tree(commands: Any) -> None:
    parser = _command(
        commands,
        "tree FILE",
        "Merge the rows into a tree of clusters",
        "-k or --height cuts the tree into clusters.",
        "tree --example olympic-track --columns m100 m400 m800 --scale standard -k 3",
        "tree towns.csv --method average --plot tree.png",
    )
    _weights(_input(parser))
    group = parser.add_argument_group("tree")
    either = group.add_mutually_exclusive_group()
    _count(either, "-k", "cut the tree into this many clusters")
    either.add_argument("--height", type=values.number, metavar="H", help="cut it at this height")
    _choice(group, "--method", LINKAGES, "the linkage")
    group.add_argument("--beta", type=values.number, metavar="B", help="for beta and flexible")
    _choice(group, "--metric", METRICS, "the distance")
    _scale(group)
    _output(parser, "the rows with their clusters", "the dendrogram")
    _reading(parser)


def _anticluster(commands: Any) -> None:
    parser = _command(
        commands,
        "anticluster FILE -k K",
        "Split the rows into groups that are alike",
        "For teams, stimulus lists and balanced folds.",
        "anticluster --example combat-deaths -k 3 --scale standard",
        "anticluster pupils.csv -k 4 --categories sex --objective kplus --out classes.csv",
    )
    group = _input(parser)
    _columns(group, "--categories", "share out each value of these columns evenly")
    group.add_argument("--must-link", metavar="COL", help="rows with one value here stay together")
    group.add_argument("--cannot-link", metavar="COL", help="rows with one value here stay apart")
    group = parser.add_argument_group("groups")
    _count(group, "-k", "the number of groups", required=True)
    _choice(group, "--objective", OBJECTIVES, "what to maximise")
    group.add_argument(
        "--sizes", type=values.sizes, default="equal", help="equal (default), free, or as in 10,20"
    )
    _choice(group, "--metric", METRICS, "for diversity and dispersion")
    _search(parser, group, "groups", "the groups' balance")


def _search(parser: Any, group: Any, parts: str, picture: str) -> None:
    """The last flags of a command that searches from random starts."""
    _scale(group)
    _count(group, "--restarts", "the number of random starts")
    _seed(group)
    _output(parser, f"the rows with their {parts}", picture)
    _reading(parser)


def _check(commands: Any) -> None:
    parser = _command(
        commands,
        "check [METHOD ...]",
        "Test and time the methods on your device",
        "Each solves a batch whose answers are known. The exit status is 1 if one is wrong.",
        "check",
        "check segment kmeans --device gpu --problems 4096",
    )
    add = parser.add_argument
    add("methods", nargs="*", metavar="METHOD", help="such as segment or kmeans (default: all)")
    add("--device", metavar="NAME", help="cpu, gpu, tpu, or as in gpu:1 (default: JAX's own)")
    _choice(parser, "--kernels", ("auto", "wide", "cpu"), "the kernels for that device")
    _count(parser, "--problems", "the problems in each batch (default 256)", default=256)
    add("--json", action="store_true", help="print JSON in place of the table")
    parser.set_defaults(out=None, plot=None, no_cache=True)


def _null(commands: Any) -> None:
    parser = _command(
        commands,
        "null -n N",
        "Simulate the ratios that pure noise gives",
        "The table has the critical values for segmenting a series of n rows.",
        "null -n 50 --max-k 6",
    )
    group = parser.add_argument_group("series")
    _count(group, "-n", "the number of rows", 3, required=True)
    _count(group, "-d", "the number of columns (default 1)", default=1)
    _count(group, "--max-k", "the most segments (default 10, less for a short series)", 2)
    rated = (
        "poisson",
        "negative-binomial",
        "bernoulli",
    )  # their null depends on a series' own rate
    _choice(group, "--cost", tuple(c for c in COSTS if c not in rated), "what a segment costs")
    _count(group, "--min-size", "the fewest rows in a segment")
    _count(group, "--draws", "series to simulate (default 9999)", default=9999)
    _seed(group)
    _output(parser, "the ratios of every draw", "the band of the ratios")
