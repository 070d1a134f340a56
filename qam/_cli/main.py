"""The command line's arguments. Nothing heavy is imported until they are read, so --help is instant."""

import argparse
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from qam import QAMError, QAMWarning, __version__
from qam._cli.reading.options import add_arguments

_FILE = "CSV, TSV, Parquet or a workbook; - for standard input"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options, allow_abbrev=False)  # a new flag could break an abbreviation

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {_one_line(message)} (see {self.prog} --help)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="qam", description="Quantile additive models with nothing to tune.")
    parser.add_argument("--version", action="version", version=f"qam {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}."
        )

    fit = command("fit", "fit a model and print its summary")
    _model_arguments(fit, "such as 'y ~ s(x) + g'", f"{_FILE}; or a folder of Parquet files")
    _fit_arguments(fit)

    predict = command("predict", "write a saved model's quantiles as CSV")
    predict.add_argument("model", metavar="MODEL", help="a file written by --save")
    predict.add_argument("file", metavar="FILE", help=f"{_FILE}; or a folder of Parquet files")
    predict.add_argument("--output", metavar="PATH", help="write here, not to standard output")
    predict.add_argument(
        "--bands",
        metavar="LEVEL",
        type=float,
        nargs="?",
        const=0.95,
        help="add confidence bands, at this confidence (0.95)",
    )
    predict.add_argument(
        "--centiles",
        action="store_true",
        help="add the centile of each row's response, from 0 to 100",
    )
    predict.add_argument(
        "--zscores", action="store_true", help="add the z-score of each row's response"
    )
    predict.add_argument(
        "--keep", metavar="COLUMN", action="append", help="copy this column (repeatable)"
    )
    predict.add_argument(
        "--outside",
        choices=["extend", "warn", "nan", "raise"],
        help=(
            "what to do with a covariate beyond its range in training (extend; warn for centiles "
            "and z-scores)"
        ),
    )
    _prediction_arguments(predict)

    select = command("select", "find which columns matter at which quantile")
    _model_arguments(select, "the candidates, such as 'y ~ .'", _FILE)
    select.add_argument(
        "--criterion", default="evidence", help="evidence (default), cv, cvm or sic"
    )
    select.add_argument(
        "--keep", metavar="TERM", action="append", help="always select this term (repeatable)"
    )
    select.add_argument("--interactions", action="store_true", help="also try all pairs")
    select.add_argument(
        "--subsamples",
        metavar="N",
        type=int,
        default=0,
        help="repeat the selection on N random halves of the rows",
    )

    backtest = command("backtest", "forecast the past from rolling origins, and print the scores")
    _model_arguments(backtest, "such as 'y ~ trend(when) + season(when)'", _FILE)
    _fit_arguments(backtest)
    _backtest_arguments(backtest)

    _export_arguments(command("export", "write a saved model as SQL or ONNX"))

    for each in (fit, select):
        each.add_argument("--report", metavar="PATH", help="write a self-contained HTML report")
        each.add_argument("--title", metavar="TEXT", help="the report's heading")
        each.add_argument(
            "--label",
            metavar=("COLUMN", "TEXT"),
            nargs=2,
            action="append",
            help="what the report calls a column (repeatable)",
        )
    for each in (fit, predict):
        each.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler, for Parquet")
    for each in (fit, predict, select, backtest):
        add_arguments(each)
    return parser


def _model_arguments(parser: argparse.ArgumentParser, formula: str, file: str) -> None:
    add = parser.add_argument
    add("formula", metavar="FORMULA", help=formula)
    add("file", metavar="FILE", help=file)
    add(
        "--tau",
        type=_level,
        nargs="+",
        default=[0.5],
        help="quantiles, between 0 and 1 (0.5); fit and backtest also take 'all'",
    )
    add("--discrete", action="store_true", help="the response is whole numbers")
    add(
        "--weights", metavar="COLUMN", help="frequency weights, unless --weight-type says otherwise"
    )
    add(
        "--weight-type",
        choices=["frequency", "sampling"],
        default="frequency",
        help="what the weights mean (frequency)",
    )
    both = (
        "rows with the same value in this column may be correlated; give it twice for two groupings"
    )
    add("--cluster", metavar="COLUMN", action="append", help=both)
    add("--time", metavar="COLUMN", help="a column of times; rows close in time may be correlated")
    add("--half-life", metavar="LENGTH", help="the age at which a row counts half, such as 365D")
    add(
        "--missing",
        choices=["drop", "raise", "model"],
        default="drop",
        help="what to do with a row that lacks a covariate (drop)",
    )
    add("--transform", metavar="NAME", help="log, sqrt, logit, asinh or auto")
    add(
        "--bounds",
        type=_bound,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="the response's limits; each a number, or none",
    )
    add("--seed", metavar="N", type=int, default=0, help="for folds and samples (0)")
    add("--save", metavar="PATH", help="write the model, for qam predict")


def _fit_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--criterion", default="qgacv", help="the criterion that chooses the smoothing (qgacv)")
    add("--exact", action="store_true", help="minimise the check loss itself, not a smoothed form")
    add(
        "--interactions",
        nargs="?",
        const="auto",
        choices=["auto", "all"],
        help=(
            "add the two-way interactions that matter; with all, also one joint smooth for what "
            "they miss"
        ),
    )


def _backtest_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--start",
        metavar="TIME",
        help="the first origin, or time from which to forecast (the middle time)",
    )
    add(
        "--every", metavar="LENGTH", help="the time between origins, such as 7D or 1M (ten origins)"
    )
    add("--horizon", metavar="LENGTH", help="how far each origin forecasts (to the next)")
    add("--window", metavar="LENGTH", help="how far back a fit looks (to the first row)")
    add("--gap", metavar="LENGTH", help="how long an outcome takes to arrive (0)")
    add(
        "--refit",
        metavar="N",
        type=int,
        default=1,
        help="refit at every Nth origin; 0 for never (1)",
    )
    add("--adapt", action="store_true", help="recalibrate at each origin")
    add(
        "--by",
        metavar="COLUMN",
        action="append",
        help="score by this column, or by origin or horizon",
    )
    add("--output", metavar="PATH", help="write the forecasts here, as CSV")
    add(
        "--keep",
        metavar="COLUMN",
        action="append",
        help="copy this column to --output (repeatable)",
    )
    add("--plot", metavar="PATH", help="write a picture, such as backtest.png")


def _prediction_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--new-levels",
        choices=["error", "typical", "marginal"],
        default="error",
        help="what to do with unseen levels of a factor (error)",
    )
    add("--exclude", metavar="TERM", action="append", help="set this term to zero (repeatable)")


def _export_arguments(parser: argparse.ArgumentParser) -> None:
    add, target = parser.add_argument, parser.add_mutually_exclusive_group(required=True)
    add("model", metavar="MODEL", help="a file written by --save")
    target.add_argument(
        "--sql", metavar="TABLE", help="print a query that predicts this table's rows"
    )
    target.add_argument("--onnx", metavar="PATH", help="write an ONNX model here")
    add(
        "--dialect", help="the SQL dialect: duckdb (default), sqlite, postgres, bigquery and others"
    )
    add("--output", metavar="PATH", help="write the query here, not to standard output")
    add(
        "--keep",
        metavar="COLUMN",
        action="append",
        help="the query returns this column too (repeatable)",
    )
    add("--contributions", action="store_true", help="the query returns each term's value too")
    add(
        "--outside",
        choices=["extend", "nan"],
        default="extend",
        help="what to do with a covariate beyond its range in training (extend)",
    )
    _prediction_arguments(parser)


def _level(text: str) -> float | str:
    try:
        return text if text == "all" else float(text)
    except ValueError:
        advice = "separate quantiles by spaces, and put them after FORMULA and FILE"
        raise argparse.ArgumentTypeError(f"{text!r} is not a number; {advice}") from None


def _bound(text: str) -> float | None:
    try:
        return None if text.casefold() == "none" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor none") from None


def _one_line(message: object) -> str:
    return " ".join(map(str.strip, str(message).splitlines()))


def _say(kind: str, message: object) -> None:
    print(f"qam: {kind}: {_one_line(message)}", file=sys.stderr)


def run() -> int:
    """`main`, in a process of its own. Start-up makes many objects and no garbage, and at exit none
    needs collecting."""
    gc.set_threshold(200_000)
    try:
        return main()
    finally:
        gc.freeze()


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", QAMWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            from qam._cli import commands

            getattr(commands, arguments.command)(arguments)
    except BrokenPipeError:  # the reader has had enough, as with `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (QAMError, OSError, MemoryError) as error:
        _say("error", str(error) or "out of memory")
        return 1
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return 130
    return 0
