"""What settles how a file is read. Imports nothing heavy, so --help is fast."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

DATE_ORDERS = ("dmy", "mdy", "ymd")


@dataclass(frozen=True)
class ReadOptions:
    """None means: work it out from the file. Rows count from 1, as in a spreadsheet."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    last_row: int | None = None
    sheet: str | None = None
    date_order: str | None = None
    na: tuple[str, ...] = ()
    factor: tuple[str, ...] = ()


@dataclass(frozen=True)
class Wanted:
    """The columns to read: these `names`, and with `others` all the rest too.

    `kinds` fixes a column as "number", "date", "duration", "time", "boolean" or "factor".
    """

    names: Collection[str] = ()
    kinds: Mapping[str, str] = field(default_factory=dict)
    others: bool = False

    def with_factors(self, names: Collection[str]) -> "Wanted":
        return replace(self, kinds={**dict.fromkeys(names, "factor"), **self.kinds})
