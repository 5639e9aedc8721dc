"""Readings of a table that are allowed, but may not be what was meant. Each gives a warning.

They look only at a column's distinct values.
"""

import re
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence

from jaxfsn.glm._columns import Labels

_SAMPLE = 200  # distinct values, which are enough to tell what a column holds
_MOST = 0.8  # of them; the rest can be stray marks
_MANY = 10  # distinct numbers; fewer, written plainly, are often grades or codes

_QUANTITY = re.compile(
    r"[<>~]?\s*[-+−(]?(?:[$€£¥₹]|[A-Z]{3} )?\s*[-+−]?"
    r"(?P<digits>\d+(?:[.,'’\s]\d+)*|[.,]\d+)(?:[eE][-+]?\d+)?\)?"
    r"\s*(?P<unit>(?:[^\W\d]|[%‰°$€£¥/²³*])[^\s\d]{0,9}\d?)?"
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(?:\d{{4}}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:\d\d){{1,2}}"
    rf"|\d\d?[- ]?{_MONTH}[- ,]*(?:\d\d){{1,2}}|{_MONTH} \d\d?,? \d{{4}})"
    r"(?:[T ]\d\d?:\d\d.*)?",
    re.IGNORECASE,
)
_MISSING_MARKS = {"", "?", "-", "--", "–", "—", ".", "..", "*", "na", "n/a", "nan", "null", "#n/a"}
_DECLARE = 'If it is a factor, declare that: astype("category") in pandas, or pl.Enum in polars.'


def about_column(name: str, labels: Labels) -> Iterator[str]:
    """What is doubtful about taking this column as a factor."""
    if not labels.is_text:
        return
    values = [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in labels.levels]
    sample = [value.strip() for value in values[:: max(1, len(values) // _SAMPLE)]]
    present = [value for value in sample if value.lower() not in _MISSING_MARKS]
    factor = f"Column {name} is text, so it is fitted as a factor with {len(values):,} levels"
    if dates := _dates(present):
        yield (
            f"{factor}, but it holds dates such as {dates[0]!r}. Convert it, as with "
            f"pd.to_datetime. {_DECLARE}"
        )
    elif _are_quantities(present, has_marks=len(present) < len(sample)):
        offending = next((value for value in values if not _is_plain_number(value)), values[0])
        yield (
            f"{factor}, but it holds numbers, with values such as {offending!r}. Convert it, as "
            f"with pd.to_numeric, or read_csv's na_values, thousands and decimal. {_DECLARE}"
        )
    elif twins := _twins(values):
        yield (
            f"Column {name} has the labels {twins[0]!r} and {twins[1]!r}, which differ only in "
            f"case or spaces, and are fitted apart. Merge them, as with str.strip and str.lower. "
            f"{_DECLARE}"
        )


def about_response(labels: Labels, classes: Sequence[Hashable]) -> Iterator[str]:
    """Classes are sorted, which an ordered categorical may not expect."""
    own = [level for level in labels.levels if level in classes]
    if labels.is_ordered and own[0] != classes[0]:
        role = f"{classes[1]!r} is the event" if len(classes) == 2 else "the others are compared"
        yield (
            f"y is ordered from {own[0]!r}, but classes are sorted: {classes[0]!r} is the "
            f"reference, and {role}. For y's own order, pass its integer codes."
        )


def _dates(values: list[str]) -> list[str]:
    dates = list(filter(_DATE.fullmatch, values))
    return dates if len(dates) >= max(_MANY, _MOST * len(values)) else []


def _are_quantities(values: list[str], has_marks: bool) -> bool:
    """Whether most are numbers in one unit or two. Codes vary their letters, or pad with zeros."""
    matches = [match for match in map(_QUANTITY.fullmatch, values) if match]
    matches = [match for match in matches if not re.fullmatch(r"0\d+", match["digits"])]
    units = Counter((match["unit"] or "").lower() for match in matches)
    is_lettered = sum(len(unit) == 1 and unit.isalpha() for unit in units) > 1
    count = sum(number for _, number in units.most_common(1 if is_lettered else 2))
    has_separators = any(not match["digits"].isdigit() for match in matches)
    return count >= max(3 if has_marks or has_separators else _MANY, _MOST * len(values))


def _is_plain_number(value: str) -> bool:
    try:
        float(value)
    except ValueError:
        return False
    return True


def _twins(values: list[str]) -> tuple[str, str] | None:
    if any(
        len(value) == 2 and value == value[0] + value[0].lower() != value.lower()
        for value in values
    ):
        return None  # a genotype such as Aa, whose case is meant
    first_with: dict[str, str] = {}
    for value in values:
        if (first := first_with.setdefault(" ".join(value.casefold().split()), value)) != value:
            return first, value
    return None
