"""Notices a column of text that was meant to hold numbers.

Text becomes a factor, with a column of the design for each distinct text, or *level*. A file that
is read with the wrong decimal mark gives its numbers as text, and would be fitted without any
error. The patterns here only recognise such text. They never convert it.

They are matched against a text's `plain_spelling`, which is in lower case. Their digits may be
those of any script.
"""

import re
import unicodedata
from collections.abc import Callable, Sequence

from torchsecond.tables.caller import warn_caller
from torchsecond.tables.spelling import plain_spelling

# What may stand between groups of digits, as in 1,000 or 1'000.
_GROUP_MARK = "[ ,.'’´_\N{ARABIC THOUSANDS SEPARATOR}\N{ARABIC COMMA}]"
_DECIMAL_MARK = "[.,·\N{ARABIC DECIMAL SEPARATOR}]"
# 1,234,567. The inner groups may have two digits, as in India's 12,34,567.
_GROUPED_DIGITS = rf"\d{{1,3}}(?:{_GROUP_MARK}\d{{2,3}})*{_GROUP_MARK}\d{{3}}"
_INTEGER = rf"(?:{_GROUPED_DIGITS}|\d+)"
_EXPONENT = r"(?:e[-+−]?\d+)"
# 12 or 1.234,5 or .5 or 1.5e-3.
_UNSIGNED = rf"(?:{_INTEGER}(?:{_DECIMAL_MARK}\d*)?|{_DECIMAL_MARK}\d+){_EXPONENT}?"
# -3.5 or 3.5- or (3.5), as accountants write a negative amount. Spreadsheets put an apostrophe
# before a number that they hold as text.
_NUMBER = re.compile(rf"'?[-+−–( ]*{_UNSIGNED}[-−–) ]*")
_PERCENT_SIGNS = "%‰\N{ARABIC PERCENT SIGN}"
_CURRENCY_CATEGORY = "Sc"  # Unicode's category for $, € and the like.

# A letter and up to four more characters other than digits, such as "kr" or "r$ ".
_UNIT = r"[^\W\d][^\d]{0,4}"
_NUMBER_WITH_MARK = rf"[-+−]?(?=\d+(?:{_GROUP_MARK}|{_DECIMAL_MARK})\d){_UNSIGNED}"
# "12,5 kr" or "r$ 1.200,00". The number needs a mark between digits, or labels such as "q1" and
# "2b" would match too.
_AMOUNT = re.compile(rf"{_UNIT}{_NUMBER_WITH_MARK}|{_NUMBER_WITH_MARK} ?{_UNIT}")

# 2024-01-31 or 31.01.2024, with the same separator twice. A time may follow a space or ISO's "T".
_YEAR_FIRST = r"\d{4}([-./])\d\d?\1\d\d?"
_YEAR_LAST = r"\d\d?([-./])\d\d?\2\d{4}"
_DATE = re.compile(rf"(?:{_YEAR_FIRST}|{_YEAR_LAST})(?:[ t]\d.*)?")

# What people and programs write for a missing number: "n/a", "n.d.", "null" and so on, or only
# punctuation, such as "?" or "-", or nothing.
_PLACEHOLDER = re.compile(r"\W*(?:n\W?[ad]|nan|null|none|missing|unknown)?\W*")

_ADVICE = "Convert it to numbers, or to a categorical dtype if its values are labels"


def check_not_numbers(what: str, levels: Sequence[object]) -> None:
    """Raise or warn if a factor's levels look like numbers. The first rule that applies decides:

    1. All texts are plain digits: a warning, since they may be labels such as postcodes.
    2. Most levels are numbers: a ValueError.
    3. The texts are numbers and placeholders for missing ones: a warning.
    4. Most levels are amounts with a unit, or dates: a warning.

    Args:
        what: names the column in the message.
        levels: its distinct values.
    """
    texts = [level for level in levels if isinstance(level, str)]

    if texts and all(text.isdecimal() for text in texts):
        warn_caller(f"{what} holds digits as text, and is taken as a factor. {_ADVICE}.")
    elif number := _example_if_most(reads_as_number, texts, len(levels)):
        other = next((text for text in texts if not reads_as_number(text)), None)
        but_also = "" if other is None else f", but also {other!r}"
        raise ValueError(
            f"{what} holds numbers as text, such as {number!r}{but_also}. "
            f"{_ADVICE}. A file's reader may need its decimal and thousands marks."
        )
    elif _are_numbers_and_placeholders(texts):
        warn_caller(
            f"{what} holds only numbers as text and marks for missing ones, and is taken as a "
            f"factor. {_ADVICE}."
        )
    elif example := _example_if_most(_reads_as_amount_or_date, texts, len(levels)):
        warn_caller(
            f"{what} holds amounts or dates as text, such as {example!r}, and is taken as a "
            f"factor. {_ADVICE}."
        )


def reads_as_number(text: str) -> bool:
    """Whether it is a number in some locale, apart from any currency sign or percent sign."""
    characters = (each for each in plain_spelling(text) if not _is_currency_or_percent(each))
    return _NUMBER.fullmatch("".join(characters)) is not None


def _is_currency_or_percent(character: str) -> bool:
    return character in _PERCENT_SIGNS or unicodedata.category(character) == _CURRENCY_CATEGORY


def _example_if_most(
    test: Callable[[str], bool],
    texts: list[str],
    level_count: int,
) -> str | None:
    """The first text that passes, if more than half of the levels do, and at least two."""
    matches = [text for text in texts if test(text)]
    if len(matches) > level_count / 2 and len(matches) >= 2:
        return matches[0]
    return None


def _are_numbers_and_placeholders(texts: list[str]) -> bool:
    """Whether each text is one or the other, and at least one is a number."""

    def is_either(text: str) -> bool:
        return reads_as_number(text) or _PLACEHOLDER.fullmatch(plain_spelling(text)) is not None

    return all(map(is_either, texts)) and any(map(reads_as_number, texts))


def _reads_as_amount_or_date(text: str) -> bool:
    text = plain_spelling(text)
    return bool(_AMOUNT.fullmatch(text) or _DATE.fullmatch(text))
