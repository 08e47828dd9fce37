"""What a single cell looks like: a missing value, a number, a date or a word."""

import enum
import re
import unicodedata

MISSING_WORDS = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "(null)", "none"}
    | {"nil", "missing", "\\n", "-", "--", "---", "\u2014", ".", "..", "...", "\u2026", "?"}
)  # fmt: skip

_PLAIN = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # full-width forms
_TIDY = _PLAIN | str.maketrans(
    dict.fromkeys("\u00a0\u2007\u2009\u202f\u3000\t\n", " ")
    | dict.fromkeys("\u2010\u2011\u2012\u2013\u2212", "-")
    | dict.fromkeys("\x00\u200b\u200e\u200f\ufeff", "")
    | {"\u2019": "'"}
)

_EXPONENT = r"(?:[eE][-+]?[0-9]+)?"
_LAKHS = r"[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"
WITH_POINT = (
    r"[-+]?(?:(?:[0-9]+|[1-9][0-9]{0,2}(?:,[0-9]{3})+|" + _LAKHS + r")(?:\.[0-9]*)?|\.[0-9]+)"
) + _EXPONENT
WITH_COMMA = r"[-+]?(?:(?:[0-9]+|[1-9][0-9]{0,2}(?:\.[0-9]{3})+)(?:,[0-9]+)?|,[0-9]+)" + _EXPONENT
_BARE = re.compile(f"{WITH_POINT}|{WITH_COMMA}|[-+]?(?i:inf|infinity)")

_CURRENCY = r"(?:[A-Z]{0,2}\$|[€£¥₹₩₽₺₪]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK|kr\.?|zł)"
UNIT = (
    rf"(?:{_CURRENCY}|[%‰℃]|°[CF]?|[kcmµμn]?m[23²³]?|[kmµμ]?g|m?[lL]|[mµμn]?s|secs?|min|h|hrs?|days?"
    r"|[kMG]?Wh?|[kMG]?Hz|[hkM]?Pa|m?bar|[kKMGT]i?B|m?V|mA|ppm|dB|lbs?|ft|mph|km/h|m/s|kcal|pcs)"
)
_DRESSED = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+])? ?(?P<before>{_CURRENCY})? ?(?P<inner>[-+(])?"
    rf"(?P<digits>[0-9.,](?:[0-9.,' ]*[0-9])?{_EXPONENT}) ?(?P<after>{UNIT})?(?P<close>[-)])?"
)
_SPACED = re.compile(r"[1-9][0-9]{0,2}(?:[ '][0-9]{3})+(?:[.,][0-9]+)?")

MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
MONTH = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:tember|t)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)"
)
WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? "
CLOCK = (
    r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))? ?(?P<half>[ap]m)?"
    r" ?(?P<zone>z|utc|gmt|[-+][01]\d(?::?[0-5]\d)?)?"
)
_DAY = r"\d{1,2}(?:st|nd|rd|th)?"
_DATE = re.compile(
    rf"(?:{WEEKDAY})?(?:\d{{1,4}}([-/.]) ?\d{{1,2}}\1 ?\d{{1,4}}\.?"
    r"|\d{4}[-/m]\d\d?|\d\d?[-/]\d{4}"
    rf"|\d{{4}}[- ]?(?:q[1-4]|w\d\d)|q[1-4][- /]?\d{{4}}|\d{{4}}年\d\d?月(?:\d\d?日)?"
    rf"|(?:{_DAY}|\d{{4}})[-/. ]*{MONTH}(?:[-/., ]*\d{{1,4}})?"
    rf"|{MONTH}[-/. ]*(?:{_DAY}[-/, ]+)?\d{{2,4}})"
    rf"(?:(?:t|,? ){CLOCK})?|{CLOCK.replace('?P<', '?P<lone_')}",
    re.IGNORECASE,
)


class Kind(enum.Enum):
    """What a cell or a column holds."""

    MISSING = "empty"
    NUMBER = "numbers"
    DATE = "dates"
    WORD = "text"


def tidy(cell: str) -> str:
    """The cell without outer spaces, and with typographic signs and spaces made plain."""
    return cell.translate(_TIDY).strip()


def as_name(cell: str) -> str:
    """The cell as a name: accents composed, and white space reduced to single spaces."""
    visible = re.sub("\x1b\\[[0-9;]*m|[\x00\u200b\ufeff]", "", cell)
    return " ".join(unicodedata.normalize("NFC", visible).split())


def undress(text: str) -> tuple[str, str] | None:
    """The signed digits of a tidy number, points and commas kept, and its unit. Else None."""
    if _BARE.fullmatch(text):
        return text, ""
    if not (match := _DRESSED.fullmatch(text)):
        return None
    signs = "".join(match[part] or "" for part in ("open", "sign", "inner", "close"))
    digits = match["digits"]
    if _SPACED.fullmatch(digits):
        digits = re.sub("[ ']", "", digits)
    if signs not in ("", "+", "-", "()") or not _BARE.fullmatch(digits):
        return None
    return "-" * (signs in ("-", "()")) + digits, (match["before"] or "") + (match["after"] or "")


def kind_of(cell: str, na: frozenset[str] = MISSING_WORDS) -> Kind:
    """What the cell looks like. `na` holds the spellings of a missing value, in lower case."""
    text = tidy(cell)
    if text.lower() in na:
        return Kind.MISSING
    if undress(text):
        return Kind.NUMBER
    return Kind.DATE if _DATE.fullmatch(text) else Kind.WORD


def is_value(cell: str) -> bool:
    """Whether the cell is a number or a date."""
    return kind_of(cell) in (Kind.NUMBER, Kind.DATE)
