"""Which options combine. This one table raises the refusals, and the manual and the tests read it."""

from collections.abc import Iterator, Mapping
from itertools import product
from typing import NamedTuple

from qam._errors import QAMError

InUse = Mapping[str, str]  # keys of OPTIONS, each with the words that name it in a message

OPTIONS = {
    "censored": "a censored response, `Surv(y, event)`",
    "late entry": "late entry, `Surv(entry, time, event)`",
    "intervals": "a response within intervals, `Surv(lower, upper, type='interval2')`",
    "count": "`discrete=True`",
    "transform": "a named `transform`",
    "auto transform": '`transform="auto"`',
    "bounds": "`bounds`",
    "pairs": '`interactions="auto"`',
    "all interactions": '`interactions="all"`',
    "remainder": "a remainder, `bs='remainder'`",
    "offset": "an `offset()`",
    "monotone": "a rising or falling smooth",
    "convex": "a convex or concave smooth",
    "qss": "a `qss` term",
    "random effect": "a random effect",
    "trend": "`trend()`",
    "season": "`season()`",
    "no intercept": "a formula with no intercept",
    "no constant": "a formula with neither an intercept nor a factor in its place",
    "exact": "`exact=True`",
    "nychka": '`loss="nychka"`',
    "gacv": '`criterion="gacv"`, `"sic"` or `"bic"`',
    "aic": '`criterion="aic"`',
    "acv": '`criterion="acv"`',
    "rcv": '`criterion="rcv"`',
    "cv": '`criterion="cv"` or `"cvm"`',
    "k": "`k`",
    "folds": "`folds` or `groups`",
    "weights": "`weights`",
    "sampling": '`weight_type="sampling"`',
    "cluster": "`cluster`",
    "two clusters": "`cluster` with two groupings",
    "time": "`time`",
    "half life": "`half_life`",
    "missing": '`missing="model"`',
    "dask": "a Dask frame",
    "compare": "`compare`",
    "select": "`select` or `kqr`",
    "published": "`kqr`, or `select` by any criterion but the default",
    "select by sic": '`select` or `kqr` with `criterion="sic"`',
    "conformalize": "`conformalize`",
    "recalibrate": "`recalibrate`",
    "rows in memory": "`score`, `sample`, `backtest`, or a `y` or `tau` for each row",
}


class Conflict(NamedTuple):
    """No option of `these` works with any of `those`. The message names the two as {0} and {1}."""

    these: tuple[str, ...]
    those: tuple[str, ...]

    message: str


class Need(NamedTuple):
    option: str
    needs: str
    message: str


_DEPENDENT = ("cluster", "time", "sampling")
_ON_DASK = "{0} cannot run on the partitions of a Dask frame."

CONFLICTS = (
    Conflict(
        ("published",),
        ("censored",),
        "{0} cannot fit the censored {1}. Use select with its default.",
    ),
    Conflict(
        ("exact", "nychka", "acv", "rcv", "cv", "no intercept", "qss"),
        ("censored",),
        "{0} cannot fit the censored {1}.",
    ),
    Conflict(
        ("conformalize",),
        ("censored",),
        "conformalize needs every held-out response, but some are censored.",
    ),
    Conflict(
        ("recalibrate",),
        ("censored",),
        "recalibrate needs every new response, but some are censored.",
    ),
    Conflict(
        ("count",),
        ("late entry", "intervals"),
        "{0} cannot fit {1}. Fit it as a continuous response, and round the predictions.",
    ),
    Conflict(
        ("trend",),
        ("late entry",),
        "{0} forecasts from a whole series, and {1} leaves rows out. Write its curve with s().",
    ),
    Conflict(
        ("select",),
        ("trend", "season"),
        "{1} cannot be selected. Write its curves with s(), and functions such as hour().",
    ),
    Conflict(
        ("qss", "rcv", "cv", "exact", "nychka", "no constant", "trend"),
        ("dask",),
        f"{_ON_DASK} Leave it out, or pass a sample that fits in memory.",
    ),
    Conflict(
        ("compare", "select", "rows in memory"),
        ("dask",),
        f"{_ON_DASK} Pass a sample that fits in memory.",
    ),
    Conflict(
        ("acv", "rcv"),
        _DEPENDENT,
        "{0} leaves out one independent row at a time, so it cannot allow for {1}. Use 'cv'.",
    ),
    Conflict(
        ("select by sic",),
        _DEPENDENT,
        "{0} counts every row as independent, so it cannot allow for {1}. Use the default, or 'cv'.",
    ),
    Conflict(
        ("offset", "convex"),
        ("auto transform",),
        "{0} means something else under each transform, so {1} cannot choose one. Name the "
        "transform.",
    ),
    Conflict(("acv",), ("qss",), "{0} needs a hat matrix, and a qss term has none. Use 'gacv'."),
    Conflict(
        ("nychka",),
        ("qss", "monotone", "convex"),
        "{0} cannot fit qss terms or constraints, such as {1}.",
    ),
    Conflict(
        ("select",),
        ("remainder",),
        "{1} cannot be selected. Select without it, and then fit with interactions='all'.",
    ),
    Conflict(("select",), ("qss",), "{1} cannot be selected. Write it as a smooth, with s()."),
    Conflict(
        ("published",),
        ("monotone", "convex"),
        "{1} cannot be fitted by kqr or the published selection procedure: a Sobolev component, "
        "their kind of smooth, takes no constraint. Use select's default criterion.",
    ),
    Conflict(
        ("select",),
        ("no intercept",),
        "Selection needs an intercept; remove the '- 1' or '0' from the formula.",
    ),
)

NEEDS = (
    Need(
        "k",
        "aic",
        "k is the multiplier of the degrees of freedom in criterion='aic'. To set the size of a "
        "basis, write it in the formula, as in s(x, k=20).",
    ),
    Need("folds", "cv", "folds and groups apply to criterion='cv' or 'cvm'."),
    Need("half life", "time", "half_life needs time=, which gives each row its age."),
    Need("sampling", "weights", "weight_type='sampling' needs weights."),
)


def refusals(in_use: InUse) -> Iterator[str]:
    """A message for each pair of these options that does not combine."""
    for option, needed, message in NEEDS:
        if option in in_use and needed not in in_use:
            yield message
    for conflict in CONFLICTS:
        for one, other in product(conflict.these, conflict.those):
            if one in in_use and other in in_use:
                yield conflict.message.format(in_use[one], in_use[other])


def refuse(in_use: InUse) -> None:
    for message in refusals(in_use):
        raise QAMError(message)


def combines(option: str, in_use: InUse) -> bool:
    """Whether `option` could be added to options that already combine."""
    return not any(refusals({**in_use, option: option}))
