"""Dates, times of day and durations as people write them."""

import datetime
import re
from collections.abc import Iterable

import pandas as pd

from qam._cli.cells import Cells
from qam._cli.read_options import DATE_ORDERS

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
PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?", re.ASCII)
TIME = re.compile(CLOCK, re.IGNORECASE)
DURATION = re.compile(
    r"-?\d+ days?(?:,? \+?\d\d?:\d\d:\d\d(?:\.\d+)?)?|-?\d+:[0-5]\d(?::[0-5]\d(?:\.\d+)?)?"
    r"|P(?=.*\d)(?:\d+D)?(?:T(?:\d+H)?(?:\d+M)?(?:\d+S)?)?"
)
# As in POSIX, 69 is 1969 and 68 is 2068.
CENTURY_PIVOT = 69


def parse_dates(cells: Cells, order: str | None) -> pd.Index | None:
    """The column as timestamps, or None if a cell is not shaped like a date."""
    if all(map(PLAIN_ISO.fullmatch, cells.texts)):
        return _from_iso(cells, cells.texts.tolist(), utc=False)
    parts = []
    for text in cells.texts:
        if (match := DATE.fullmatch(text)) is None:
            return None
        parts.append(match.groups(""))
    examples = {day: text for (day, _, _), text in zip(parts, cells.texts, strict=True)}
    days = _resolve_days(cells, examples, order)
    clocks = {clock: parse_time(clock) for clock in {clock for _, clock, _ in parts}}
    spelled_clocks = {clock: f"T{time}" for clock, time in clocks.items() if time is not None}
    spelled_clocks[""] = "T00:00:00"
    zones = {zone: "Z" if zone.isalpha() else zone for zone in {zone for _, _, zone in parts}}
    if "" in zones and len(zones) > 1:
        odd = next(text for text, part in zip(cells.texts, parts, strict=True) if not part[2])
        raise cells.refuse(odd, "has no time zone, but other cells do. Give all or none one.")
    spelled = [
        days[day] + spelled_clocks.get(clock, "T?") + zones[zone] for day, clock, zone in parts
    ]
    return _from_iso(cells, spelled, utc=len(zones) > 1)


def _from_iso(cells: Cells, spelled: list[str], *, utc: bool) -> pd.Index:
    stamps = pd.to_datetime(spelled, format="ISO8601", utc=utc, errors="coerce")
    if stamps.hasnans:
        raise cells.refuse(cells.texts[stamps.isna()][0], "is not a valid date or time.")
    return stamps


def parse_time(text: str) -> datetime.time | None:
    if not TIME.fullmatch(text):
        return None
    hour, minute, second, fraction = [*re.findall(r"\d+", text), "0", "0", "0"][:4]
    hours = int(hour)
    if half_day := re.search("[ap]", text.lower()):
        if hours > 12:
            return None
        hours = hours % 12 + (12 if half_day[0] == "p" else 0)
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
        closest = max(readings, key=lambda name: _count_valid(readings[name].values()))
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


def _count_valid(days: Iterable[str]) -> int:
    return sum(map(bool, days))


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
