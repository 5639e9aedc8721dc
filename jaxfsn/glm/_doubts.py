"""Refusals of text that is unlikely to be meant as labels. They look only at distinct values."""

import re
import unicodedata
from collections import Counter

from jaxfsn._tables.columns import Labels

_SAMPLE = 200  # distinct values, which are enough to tell what a column holds
_MOST = 0.8  # of them; the rest can be stray marks
_MANY = 10  # distinct numbers; fewer, with units or among other labels, are often grades or arms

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
_DECLARE = (
    'If these labels are meant, declare that: astype("category") in pandas, or pl.Enum in polars.'
)


def require_a_factor(name: str, labels: Labels) -> None:
    """Refuse text that holds dates or numbers, or has twins."""
    if not labels.is_text:
        return
    values = _as_text(labels)
    sample = [value.strip() for value in values[:: max(1, len(values) // _SAMPLE)]]
    present = [value for value in sample if value.lower() not in _MISSING_MARKS]
    if dates := _dates(present):
        raise ValueError(
            f"{name} is text, but it holds dates such as {dates[0]!r}. Convert it, as with "
            f"pd.to_datetime. {_DECLARE}"
        )
    if _are_quantities(present, has_marks=len(present) < len(sample)):
        offending = next((value for value in values if not _is_plain_number(value)), values[0])
        raise ValueError(
            f"{name} is text, but it holds numbers, with values such as {offending!r}. Convert it, "
            f"as with pd.to_numeric, or read_csv's na_values, thousands and decimal. {_DECLARE}"
        )
    require_no_twins(name, labels)


def require_no_twins(name: str, labels: Labels) -> None:
    if labels.is_text and (twins := _twins(_as_text(labels))):
        first, second = map(ascii, twins)  # or they could look alike
        raise ValueError(
            f"{name} has the labels {first} and {second}, which differ only in case, spaces or "
            f"Unicode form. Merge them, as with str.strip, str.lower and str.normalize. {_DECLARE}"
        )


def _as_text(labels: Labels) -> list[str]:
    return [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in labels.levels]


def _dates(values: list[str]) -> list[str]:
    dates = list(filter(_DATE.fullmatch, values))
    return dates if len(dates) >= max(2, _MOST * len(values)) else []


def _are_quantities(values: list[str], has_marks: bool) -> bool:
    """Whether most are numbers in one unit or two. Codes vary their letters, or pad with zeros."""
    matches = [match for match in map(_QUANTITY.fullmatch, values) if match]
    matches = [match for match in matches if not re.fullmatch(r"0\d+", match["digits"])]
    units = Counter((match["unit"] or "").lower() for match in matches)
    is_lettered = sum(len(unit) == 1 and unit.isalpha() for unit in units) > 1
    count = sum(number for _, number in units.most_common(1 if is_lettered else 2))
    has_separators = any(not match["digits"].isdigit() for match in matches)
    if count == len(values) > 1 and set(units) == {""} and not _are_codes(values):
        return True
    return count >= max(3 if has_marks or has_separators else _MANY, _MOST * len(values))


def _are_codes(values: list[str]) -> bool:
    """Whole numbers in a row, as grades, waves or years are."""
    if not all(map(str.isdecimal, values)):
        return False
    return max(map(int, values)) - min(map(int, values)) == len(values) - 1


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
        if (first := first_with.setdefault(_essence(value), value)) != value:
            return first, value
    return None


def _essence(label: str) -> str:
    """Without its case, its spaces, or any character that does not show."""
    letters = "".join(unicodedata.normalize("NFKC", label).casefold().split())
    return letters if letters.isprintable() else "".join(filter(str.isprintable, letters))
