"""What qam fit, qam select and qam predict do."""

import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

import qam
from qam._cli.output import Output, write_csv
from qam._cli.reading.files import read_table
from qam._cli.reading.folders import read_folder
from qam._cli.reading.options import Wanted, from_arguments
from qam._errors import QAMError
from qam._formula.formula import parse_formula, read_formula
from qam._formula.syntax import Dot, Name, walk
from qam._pipeline.options import read_taus

_PER_ROW = ("weights", "cluster", "time")
_CONNECT_SECONDS = 10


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


def _shared_options(arguments: Namespace, *own: str) -> dict[str, Any]:
    """Checked before the slow work starts."""
    if arguments.tau != ["all"]:
        read_taus(arguments.tau)
    _check_outputs([arguments.file], [arguments.save, arguments.report])
    tau = arguments.tau if len(arguments.tau) > 1 else arguments.tau[0]
    names = (*_PER_ROW, "weight_type", "criterion", "seed", "transform", "bounds", "discrete")
    return {"tau": tau} | {name: getattr(arguments, name) for name in (*names, "missing", *own)}


def _training_columns(arguments: Namespace) -> Wanted:
    read_formula(arguments.formula)
    nodes = list(walk(parse_formula(arguments.formula)))
    named = {node.name for node in nodes if isinstance(node, Name)}
    labels = dict.fromkeys(set(arguments.cluster or ()) - named, "factor")
    named |= {arguments.weights, arguments.time, *labels} - {None}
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
        result.to_html(arguments.report)
    encoding = sys.stdout.encoding or "utf-8"
    print(
        result._digest().as_text().encode(encoding, "backslashreplace").decode(encoding), flush=True
    )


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
