"""Times, from the usual spellings of a date, and back as text."""

import math
import re
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import numpy as np

from tieline.formats.names import MISSING, shown
from tieline.formats.tables import Sheet
from tieline.model.errors import InputError
from tieline.numerics.arrays import Floats

_NAMES = "JANUARY FEBRUARY MARCH APRIL MAY JUNE JULY AUGUST SEPTEMBER OCTOBER NOVEMBER DECEMBER"
_MONTHS = {name[:cut]: number for number, name in enumerate(_NAMES.split(), 1) for cut in (3, 4, None)}
_YEAR, _DAY = r"(?P<year>\d{4}|\d\d)", r"(?P<day>\d\d?)(?:ST|ND|RD|TH)?"
_ZONE = r"(?:Z|UTC|GMT)?(?:(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d))?)?"
_CLOCK = (
    r"(?:(?:T|,? |_| AT )(?P<hour>\d\d?)(?::|(?<=T\d\d))(?P<minute>\d\d)"
    rf"(?:(?::|(?<=T\d{{4}}))(?P<second>\d\d)(?:[.,](?P<decimals>\d+))?)? ?(?P<half>[AP]M)? ?(?P<zone>{_ZONE}))?"
)
_FORMS = [
    re.compile(rf"(?:(?:MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*,? )?{date}{_CLOCK}", re.ASCII)
    for date in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?|[A-Z]{3})[-/.](?P<day>\d\d?)",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
        rf"(?P<one>\d\d?)(?P<mark>[-/.]) ?(?P<other>\d\d?)(?P=mark) ?{_YEAR}",
        rf"{_DAY}\.?[- /]?(?P<month>[A-Z]{{3,9}})\.?,?[- /]?{_YEAR}",
        rf"(?P<month>[A-Z]{{3,9}})\.? {_DAY},? {_YEAR}",
    )
]
_PLAIN = re.compile(r"(2\d{3}-\d\d-\d\dT(?:[01]\d|2[0-3]):\d\d:\d\d)(\.\d{1,9})?(Z|[+-]\d\d:[0-5]\d)", re.ASCII)
# Seconds or milliseconds since 1970, from 2001 to 2033. A later count could be a date without its punctuation.
_COUNT = re.compile(r"(1\d{9})(\d{3})?(?:[.,](\d+))?", re.ASCII)
# A spreadsheet's count of days from 30 December 1899, from 2009 to 2064.
_SERIAL = re.compile(r"[45]\d{4}(?:[.,]\d+)?", re.ASCII)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LONGEST = 400
_NOT_A_TIME = "is not a date and time; write it in ISO 8601, like 2026-01-31T12:00:00Z"
_Parts = dict[str, str]


def read_times(sheet: Sheet) -> Floats:
    """Read the `date` and `time` columns as seconds since 1970. One without a zone is in the header's, or UTC.

    Whether `01/02/2026` begins with its day is settled by the other rows.
    """
    cells = sheet.columns["time"]
    if any(sheet.columns["date"]):
        cells = [f"{date} {time}".strip() for date, time in zip(sheet.columns["date"], cells, strict=True)]
        cells = [cell.replace(" 00:00:00 ", " ") for cell in cells]  # a workbook's dates come with a midnight
    if not any(cells):
        return np.full(len(cells), np.nan)
    distinct = set(cells)
    seconds = {cell: moment for cell in distinct if (moment := _plain_seconds(cell)) is not None}
    texts = {cell: " ".join(cell[:_LONGEST].upper().replace(".M.", "M").split()) for cell in distinct - seconds.keys()}
    parts = {cell: _parts(text) for cell, text in texts.items()}
    # True stands for the day first.
    orders = {int(p["one"]) > 12 for p in parts.values() if "one" in p and max(int(p["one"]), int(p["other"])) > 12}
    zone = sheet.units.get("time") or sheet.units.get("date", "")
    causes = {}
    for cell, text in texts.items():
        try:
            seconds[cell] = _seconds(text, parts[cell], orders, zone)
        except (ValueError, KeyError, OverflowError) as error:
            seconds[cell] = math.nan
            causes[cell] = f"time {shown(cell)} {error if isinstance(error, InputError) else _NOT_A_TIME}"
    sheet.report_each(cells, causes)
    return np.fromiter(map(seconds.__getitem__, cells), float, len(cells))


def _plain_seconds(cell: str) -> float | None:
    """None unless it is a valid time in full ISO 8601, with its zone.

    It saves about half of the benchmark's uploads in which each reading has its own time.
    """
    if not (match := _PLAIN.fullmatch(cell)):
        return None
    try:
        return float(f"{datetime.fromisoformat(match[1] + match[3]).timestamp():.0f}{match[2] or ''}")
    except ValueError:
        return None


def _parts(text: str) -> _Parts:
    match = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    return {name: part for name, part in match.groupdict().items() if part} if match else {}


def _seconds(text: str, parts: _Parts, orders: set[bool], zone: str) -> float:
    if text.lower() in MISSING:
        return math.nan
    if count := _COUNT.fullmatch(text):
        return float(f"{count[1]}.{count[2] or ''}{count[3] or 0}")
    if _SERIAL.fullmatch(text):
        return round((float(text.replace(",", ".")) - 25569) * 86400, 3) - _offset(zone).total_seconds()
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year += 2000 if year < 69 else 1900
    hour = int(parts.get("hour", 0))
    if "half" in parts:
        if hour > 12:
            raise InputError(_NOT_A_TIME)
        hour = hour % 12 + 12 * (parts["half"] == "PM")
    clock = hour, int(parts.get("minute", 0)), int(parts.get("second", 0))
    moment = datetime(year, *_month_and_day(parts, orders), *clock, tzinfo=UTC) - _offset(parts.get("zone", zone))
    seconds = float((moment - _EPOCH) // timedelta(seconds=1) + Decimal(f"0.{parts.get('decimals', 0)}"))
    if seconds >= 253402300800:  # the decimals can round up into the year 10000
        raise InputError(_NOT_A_TIME)
    return seconds


def _month_and_day(parts: _Parts, orders: set[bool]) -> tuple[int, int]:
    if "month" in parts:
        return _MONTHS.get(parts["month"]) or int(parts["month"]), int(parts["day"])
    one, other = int(parts["one"]), int(parts["other"])
    if len(orders) > 1:
        raise InputError("is ambiguous, since some rows put the day first and some the month; write 2026-01-31")
    # Where dates are written with points, the day comes first.
    if not orders and one != other and parts["mark"] != ".":
        raise InputError("is ambiguous, since no row shows whether the day or the month is first; write 2026-01-31")
    return (one, other) if orders == {False} else (other, one)


def _offset(zone: str) -> timedelta:
    if not (match := re.fullmatch(_ZONE, zone.upper().replace(" ", ""))) or int(match["hours"] or 0) > 23:
        raise InputError(f"is in the unknown zone {shown(zone)}; give an offset like UTC+01:00")
    offset = timedelta(hours=int(match["hours"] or 0), minutes=int(match["minutes"] or 0))
    return -offset if match["sign"] == "-" else offset


def format_time(seconds: float) -> str | None:
    """ISO 8601 in UTC, with as many decimals as it takes to read back the same number."""
    if math.isnan(seconds):
        return None
    try:
        whole = math.floor(seconds)
        moment = _EPOCH + timedelta(seconds=whole)
    except OverflowError:
        raise InputError(f"{seconds} seconds since 1970 is not a time between the years 1 and 9999") from None
    decimals = f"{Decimal(repr(seconds)) - whole:f}"[1:].rstrip("0").rstrip(".")
    return f"{moment.replace(tzinfo=None).isoformat()}{decimals}Z"
