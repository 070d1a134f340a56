"""What qam fit, select, predict, backtest and export do."""

import os
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

import qam
from qam._cli.output import Output, forecast_table, write_bytes, write_csv
from qam._cli.reading.files import read_table
from qam._cli.reading.folders import read_folder
from qam._cli.reading.options import Wanted, from_arguments
from qam._errors import QAMError
from qam._files import replacing
from qam._formula.formula import parse_formula, read_formula
from qam._formula.syntax import Dot, Name, parse, walk
from qam._pipeline.options import read_taus
from qam._text import listed

_PER_ROW = ("weights", "cluster", "time")
_CONNECT_SECONDS = 10
_PICTURES = (".png", ".svg", ".pdf")


def fit(arguments: Namespace) -> None:
    options = _shared_options(arguments, "exact", "interactions")
    with _table(arguments, _training_columns(arguments)) as table:
        result = qam.fit(arguments.formula, table, **options)
    _deliver(result, arguments)


def select(arguments: Namespace) -> None:
    if os.path.isdir(arguments.file):
        raise QAMError("select cannot run on a folder of partitions; give it one file.")
    options = _shared_options(arguments, "interactions", "subsamples")
    table = read_table(arguments.file, from_arguments(arguments), _training_columns(arguments))
    _deliver(qam.select(arguments.formula, table, keep=arguments.keep or (), **options), arguments)


def predict(arguments: Namespace) -> None:
    _check_outputs([arguments.model, arguments.file], [arguments.output])
    output = Output.of(qam.load(arguments.model), arguments)
    kinds = output.column_kinds
    with _table(arguments, Wanted(kinds, kinds, every_row=True)) as table:
        is_whole = isinstance(table, pd.DataFrame)
        parts = [table] if is_whole else (part.compute() for part in table.to_delayed())
        write_csv(map(output.table, parts), arguments.output)


def backtest(arguments: Namespace) -> None:
    if arguments.time is None:
        raise QAMError("backtest needs --time, the column that puts the rows in order.")
    if os.path.isdir(arguments.file):
        raise QAMError("backtest cannot run on a folder of partitions; give it one file.")
    if arguments.output == "-":
        raise QAMError("backtest prints its scores, so --output must name a file.")
    _check_outputs([arguments.file], [arguments.save, arguments.output, arguments.plot])
    _check_picture(arguments.plot)
    schedule = "start", "every", "horizon", "window", "gap", "refit", "adapt"
    options = _shared_options(arguments, "exact", "interactions", *schedule)
    kept = [arguments.time, *(arguments.cluster or ()), *(arguments.keep or ())]
    wanted = _training_columns(arguments, [*kept, *_names_in(arguments.by or ())])
    table = read_table(arguments.file, from_arguments(arguments), wanted)
    run = qam.backtest(arguments.formula, table, **options)
    if arguments.save:
        run.model.save(arguments.save)
    if arguments.output:
        write_csv([forecast_table(run, list(dict.fromkeys(kept)))], arguments.output)
    if arguments.plot:
        from qam._results.plots.canvas import off_screen

        with off_screen(), replacing(arguments.plot) as file:
            run.plot().savefig(file, format=Path(arguments.plot).suffix[1:], dpi=150)
    scores = run.score(arguments.by)
    _print(scores.to_string(index=False, na_rep="", float_format="{:.4g}".format))


def export(arguments: Namespace) -> None:
    _check_outputs([arguments.model], [arguments.output, arguments.onnx])
    options = {"new_levels": arguments.new_levels, "outside": arguments.outside}
    options["exclude"], own = arguments.exclude or (), ("dialect", "keep", "contributions")
    of_query = {name: value for name in own if (value := getattr(arguments, name))}
    if arguments.onnx is None:
        query = qam.load(arguments.model).to_sql(arguments.sql, **of_query, **options)
        write_bytes([f"{query}\n".encode()], arguments.output)
    elif stray := [*of_query, *["output"] * bool(arguments.output)]:
        raise QAMError(f"--{stray[0]} goes with --sql, and not with --onnx.")
    else:
        qam.load(arguments.model).to_onnx(arguments.onnx, **options)


def _names_in(segments: Iterable[str]) -> Iterator[str]:
    for text in segments:
        nodes = walk(parse(text)) if text.endswith(")") else ()
        yield from (text, *(node.name for node in nodes if isinstance(node, Name)))


def _check_picture(path: str | None) -> None:
    if path and Path(path).suffix.lower() not in _PICTURES:
        raise QAMError(f"--plot must end in {listed(_PICTURES, 'or')}, not {path!r}.")


def _shared_options(arguments: Namespace, *own: str) -> dict[str, Any]:
    """Checked before the slow work starts."""
    if arguments.tau != ["all"]:
        read_taus(arguments.tau)
    _check_outputs([arguments.file], [arguments.save, getattr(arguments, "report", None)])
    tau = arguments.tau if len(arguments.tau) > 1 else arguments.tau[0]
    names = (*_PER_ROW, "weight_type", "criterion", "seed", "transform", "bounds", "discrete")
    return {"tau": tau} | {
        name: getattr(arguments, name) for name in (*names, "missing", "half_life", *own)
    }


def _training_columns(arguments: Namespace, also: Iterable[str] = ()) -> Wanted:
    read_formula(arguments.formula)
    nodes = list(walk(parse_formula(arguments.formula)))
    named = {node.name for node in nodes if isinstance(node, Name)}
    labels = dict.fromkeys(set(arguments.cluster or ()) - named, "factor")
    named |= {arguments.weights, arguments.time, *labels, *also} - {None}
    return Wanted(named, labels, others=Dot() in nodes)


def _check_outputs(inputs: list[str], outputs: list[str | None]) -> None:
    taken = {Path(path).resolve() for path in inputs}
    for path in (path for path in outputs if path not in (None, "-")):
        target = Path(path).resolve()
        if target in taken:
            raise QAMError(f"Writing {path!r} would overwrite another file of this command.")
        if target.is_dir() or not target.parent.is_dir():
            raise QAMError(f"Cannot write {path!r}: it must name a file in a folder that exists.")
        taken.add(target)


def _deliver(result: Any, arguments: Namespace) -> None:
    if arguments.save:
        result.save(arguments.save)
    if arguments.report:
        result.to_html(arguments.report, arguments.title, dict(arguments.label or ()))
    _print(result._digest().as_text())


def _print(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


@contextmanager
def _table(arguments: Namespace, wanted: Wanted) -> Iterator[Any]:
    """A file in memory; or a folder of Parquet files as a Dask frame, here or on a cluster."""
    options = from_arguments(arguments)
    if arguments.scheduler is None and not os.path.isdir(arguments.file):
        yield read_table(arguments.file, options, wanted)
        return
    try:
        import distributed
    except ImportError:
        raise QAMError("A folder or --scheduler needs Dask: install pyqam[dask].") from None
    with ExitStack() as stack:
        try:
            if arguments.scheduler:
                stack.enter_context(
                    distributed.Client(arguments.scheduler, timeout=_CONNECT_SECONDS)
                )
        except (OSError, ValueError) as error:
            raise QAMError(f"Cannot reach the scheduler {arguments.scheduler!r}: {error}") from None
        yield read_folder(arguments.file, options, wanted)
