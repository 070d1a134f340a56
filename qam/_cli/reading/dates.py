"""Dates, times of day and durations as people write them."""

import datetime
import re
import warnings
from collections.abc import Sequence
from functools import lru_cache
from itertools import compress

import pandas as pd

from qam._cli.reading.cells import Cells
from qam._cli.reading.options import DATE_ORDERS
from qam._dates import READ_FROM_THE_CLOCK

MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
MONTHS = {
    spelling: number
    for number, name in enumerate(MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
MONTH = rf"(?:{'|'.join(MONTHS)})\.?"
DAY = r"\d\d?(?:st|nd|rd|th)?"
CLOCK = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s*[ap]\.?m\.?)?|\d\d?\s*[ap]\.?m\.?"
DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
    r"(?P<day>\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d)"
    rf"|(?:{DAY}\.?[-/ ]?{MONTH}|{MONTH}[-/ ]{DAY}),?[-/ ]?(?:\d{{4}}|\d\d)"
    rf"|\d{{4}}[-/ ]{MONTH}[-/ ]{DAY}|{MONTH}[- ]\d{{4}}|[12]\d{{3}}-(?:0[1-9]|1[0-2])"
    r"|\d{4}年\d\d?月\d\d?日)"
    rf"(?:(?:T|,?\s+(?:at )?)(?P<clock>{CLOCK})\s*(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE,
)
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:([T ])\d\d:\d\d(:\d\d)?(\.\d+)?(Z|\+00:00)?)?")
TIME = re.compile(rf"{CLOCK}|\d\d?\.\d\d\.\d\d", re.IGNORECASE)
DURATION = re.compile(
    r"-?\d+ days?(?:,? \+?\d\d?:\d\d:\d\d(?:\.\d+)?)?|-?\d+:[0-5]\d(?::[0-5]\d(?:\.\d+)?)?"
    r"|P(?=.*\d)(?:\d+D)?(?:T(?:\d+H)?(?:\d+M)?(?:\d+S)?)?"
)
# As in POSIX, 69 is 1969 and 68 is 2068.
CENTURY_PIVOT = 69


class _EndOfDay(datetime.time):
    """24:00, which ends a day's last hour. It is not the 00:00 that starts the first."""

    hour = 24

    def __str__(self) -> str:
        return "24:00:00"


def are_dotted_times(texts: Sequence[str]) -> bool:
    """18.00.00 has the form of a date. A column of dates, even with typing errors, is mostly valid ones."""
    if not all(map(parse_time, texts)):
        return False
    return all(
        2 * sum(bool(_iso_day(text, order)) for text in texts) <= len(texts)
        for order in DATE_ORDERS
    )


def plain_dates(column: pd.Series) -> pd.Series | None:
    """By pandas, if every cell has the ISO form of the first."""
    first = _PLAIN_ISO.fullmatch(column.iloc[0])
    if not first or column.isin(READ_FROM_THE_CLOCK).any():
        return None
    parts = (f"{first[1]}%H:%M", ":%S", ".%f", "%z")
    form = "%Y-%m-%d" + "".join(compress(parts, first.groups()))
    try:
        with warnings.catch_warnings(action="error"):  # pandas 2 only warns of mixed zones
            return pd.to_datetime(column, format=form, cache=False)
    except (ValueError, Warning):
        return None


def parse_dates(cells: Cells, order: str | None) -> list[datetime.datetime]:
    """Each keeps its own offset from UTC."""
    parts = {text: match.groups("") for text in cells.texts if (match := DATE.fullmatch(text))}
    days = _resolve_days(cells, {day: text for text, (day, _, _) in parts.items()}, order)
    has_zones, stamps = any(zone for _, _, zone in parts.values()), []
    for text, (day, clock, zone) in parts.items():
        if has_zones and not zone:
            raise cells.refuse(text, "has no time zone, but other cells do. Give all or none one.")
        time = parse_time(clock or "0:00")
        is_late = isinstance(time, _EndOfDay)
        spelled = f"{days[day]}T{'00:00' if is_late else time}{'Z' if zone.isalpha() else zone}"
        try:
            stamps.append(datetime.datetime.fromisoformat(spelled) + datetime.timedelta(is_late))
        except (ValueError, OverflowError):
            raise cells.refuse(text, "is not a valid date or time.") from None
    return stamps


@lru_cache(maxsize=4096)
def parse_time(text: str) -> datetime.time | None:
    if not TIME.fullmatch(text):
        return None
    hour, minute, second, fraction = [*re.findall(r"\d+", text), "0", "0", "0"][:4]
    hours = int(hour)
    if half_day := re.search("[ap]", text.lower()):
        if hours > 12:
            return None
        hours = hours % 12 + (12 if half_day[0] == "p" else 0)
    if hours == 24 and not int(minute + second + fraction):
        return _EndOfDay()
    try:
        return datetime.time(hours, int(minute), int(second), int(fraction[:6].ljust(6, "0")))
    except ValueError:
        return None


def parse_duration(text: str) -> pd.Timedelta | None:
    if not DURATION.fullmatch(text):
        return None
    try:
        return pd.Timedelta(text + ":00" if text.count(":") == 1 else text)
    except (ValueError, OverflowError):
        return None


def _resolve_days(cells: Cells, examples: dict[str, str], order: str | None) -> dict[str, str]:
    """Each day in ISO form, under the one order that suits the whole column."""
    readings = {
        candidate: {day: _iso_day(day, candidate) for day in examples}
        for candidate in ([order] if order else DATE_ORDERS)
    }
    valid = {name: reading for name, reading in readings.items() if all(reading.values())}
    if not valid:
        closest = max(readings, key=lambda name: sum(map(bool, readings[name].values())))
        day = next(day for day, iso in readings[closest].items() if not iso)
        possible = any(_iso_day(day, candidate) for candidate in DATE_ORDERS)
        context = f" in the column's order, {closest} (see --date-order)" if possible else ""
        raise cells.refuse(examples[day], f"is not a valid date{context}.")
    chosen, *rivals = valid.values()
    for day, iso in chosen.items():
        if any(rival[day] != iso for rival in rivals):
            choices = " or ".join(f"--date-order {name} for {valid[name][day]}" for name in valid)
            raise cells.refuse(examples[day], f"is an ambiguous date. Pass {choices}.")
    return chosen


def _iso_day(text: str, order: str) -> str:
    """Empty if there is no such day in this order."""
    numbers = re.findall(r"\d+", text)
    if name := re.search(MONTH + "(?![a-z])", text.lower()):
        month = str(MONTHS[name[0].rstrip(".")])
        day, year = ["1", *numbers][-2:]
        if len(day) == 4:
            day, year = year, day
    elif len(numbers[0]) == 4:
        year, month, day = [*numbers, "1"][:3]
    else:
        year, month, day = (numbers[order.index(part)] for part in "ymd")
    if len(year) not in (2, 4):
        return ""
    century = 0 if len(year) == 4 else 1900 if int(year) >= CENTURY_PIVOT else 2000
    try:
        return datetime.date(century + int(year), int(month), int(day)).isoformat()
    except ValueError:
        return ""
