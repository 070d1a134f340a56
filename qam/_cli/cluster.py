"""A folder of Parquet files as a Dask frame, on this machine or on a cluster."""

import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from qam._cli.read_flags import from_arguments
from qam._cli.reading.folder import read_folder
from qam._cli.reading.options import ReadOptions
from qam._errors import QAMError

_CONNECT_SECONDS = 10


def is_partitioned(arguments: Namespace) -> bool:
    return arguments.scheduler is not None or os.path.isdir(arguments.file)


@contextmanager
def partitioned(arguments: Namespace) -> Iterator[Any]:
    try:
        import distributed
    except ImportError:
        raise QAMError("A folder or --scheduler needs Dask: install pyqam[dask].") from None
    options = from_arguments(arguments)
    if replace(options, factor=()) != ReadOptions():
        raise QAMError("Of the flags for reading, only --factor applies to Parquet partitions.")
    with ExitStack() as stack:
        try:
            if arguments.scheduler:
                stack.enter_context(
                    distributed.Client(arguments.scheduler, timeout=_CONNECT_SECONDS)
                )
        except (OSError, ValueError) as error:
            raise QAMError(f"Cannot reach the scheduler {arguments.scheduler!r}: {error}") from None
        yield read_folder(arguments.file, options.factor)
