"""What one value of a table is: a number, a date, a duration, text, or missing."""

import contextlib
import datetime
import decimal
import math
import numbers
import re
from typing import Any

import numpy as np

NUMBER, DATE, DURATION, TEXT, MISSING = "number", "date", "duration", "text", "missing"
TRUTH = {"false": 0.0, "true": 1.0}

_DAY = datetime.timedelta(days=1)
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_BLANK = "", "nan", "NaN"  # The last two are what `astype(str)` makes of a gap.

# Python's own parsers also take "18_25" for 1825, "Nan" for NaN, and "2024-01-01_05"
# for five in the morning.
_NUMBER = re.compile(
    r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)", re.IGNORECASE
)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ].*)?")


def read(value: Any) -> tuple[str, float]:
    """The value's kind, and the number that it stands for, or NaN."""
    if is_missing(value):
        return MISSING, math.nan
    if isinstance(value, str | bytes):
        return _read_text(_text(value))
    if isinstance(value, np.datetime64 | np.timedelta64):
        kind = DATE if value.dtype.kind == "M" else DURATION
        return kind, float(days(np.asarray(value)))
    if isinstance(value, numbers.Real | decimal.Decimal | np.bool_):
        return NUMBER, float(value)  # type: ignore[arg-type]
    if isinstance(value, datetime.timedelta):
        return DURATION, value / _DAY
    if isinstance(value, datetime.time):
        moment = datetime.datetime.combine(_EPOCH, value, datetime.UTC)
        return DURATION, (moment - _EPOCH) / _DAY
    if isinstance(value, datetime.date):
        if not isinstance(value, datetime.datetime):
            value = datetime.datetime.combine(value, datetime.time())
        moment = value if value.tzinfo else value.replace(tzinfo=datetime.UTC)
        return DATE, (moment - _EPOCH) / _DAY
    if hasattr(value, "start_time"):  # A pandas Period.
        return read(value.start_time)
    return TEXT, math.nan


def is_missing(value: Any) -> bool:
    if isinstance(value, str | bytes):
        return _text(value) in _BLANK
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas' NA is neither equal to itself nor unequal.
        return True


def level(value: Any) -> str | None:
    """The value as a factor's level: the same for 2, 2.0 and " 2". None if missing."""
    if is_missing(value):
        return None
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    if isinstance(value, np.timedelta64):
        value = value.astype("m8[us]").item()
    if type(value) is datetime.timedelta:
        return _duration_text(value)
    return _text(value)


def meaning(value: Any) -> tuple[str, float] | None:
    """What a number or a date stands for, however it is spelled or stored.

    Dates are compared to the millisecond, and fractions in single precision.
    """
    kind, number = read(value)
    if kind == DATE:
        return kind, round(number * (_DAY / datetime.timedelta(milliseconds=1)))
    if kind == NUMBER:
        return kind, number if number.is_integer() else float(np.float32(number))
    return None


def is_code(value: Any) -> bool:
    """Whether this is text that spells a number as no library would, such as "007"."""
    if not (isinstance(value, str | bytes) and _NUMBER.fullmatch(text := _text(value))):
        return False
    return text not in (str(float(text)), level(float(text)))


def kind_of(dtype: np.dtype) -> str | None:
    """The kind of a dtype's values, or None if only the values can tell."""
    kinds = dict.fromkeys("biuf", NUMBER) | {"M": DATE, "m": DURATION}
    return kinds.get(dtype.kind)


def days(times: np.ndarray) -> np.ndarray:
    """Durations in days, or dates in days since 1970: the same in any resolution."""
    gaps, day = np.isnat(times), np.timedelta64(1, "D")
    spans = times - np.datetime64(0, "D") if times.dtype.kind == "M" else times
    whole, rest = np.divmod(np.where(gaps, day, spans), day)
    return np.where(gaps, np.nan, whole + rest / day)


def _text(value: Any) -> str:
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    return str(value).strip()


def _read_text(text: str) -> tuple[str, float]:
    """`read` for text. Only spellings that mean one thing everywhere are parsed."""
    if text.lower() in TRUTH:
        return NUMBER, TRUTH[text.lower()]
    with contextlib.suppress(ValueError):
        if _NUMBER.fullmatch(text):
            return NUMBER, float(text)
        if _ISO_DATE.fullmatch(text):
            return read(datetime.datetime.fromisoformat(text))
    return TEXT, math.nan


def _duration_text(span: datetime.timedelta) -> str:
    """The duration as pandas prints it."""
    clock = (_EPOCH + span % _DAY).time()
    return f"{span.days} days {'+' * (span.days < 0)}{clock}"
