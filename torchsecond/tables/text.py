"""Text as people type it. Each distinct text becomes a design's column, so slips must be named."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from torchsecond.tables.caller import warn_caller

# Digits in any script. Groups of three may be set apart, or of two as in India. The last two
# characters of the first class, and the last of the second, are Arabic's.
_GROUP_MARK = "[ ,.'’´_٬،]"
_DECIMAL_MARK = "[.,·٫]"
_INTEGER = rf"(?:\d{{1,3}}(?:{_GROUP_MARK}\d{{2,3}})*{_GROUP_MARK}\d{{3}}|\d+)"
_FIGURE = rf"(?:{_INTEGER}(?:{_DECIMAL_MARK}\d*)?|{_DECIMAL_MARK}\d+)(?:e[-+−]?\d+)?"
# A sign may stand on either side, and accountants bracket a negative amount. Spreadsheets mark a
# number as text with a leading apostrophe.
_NUMBER = re.compile(rf"'?[-+−–( ]*{_FIGURE}[-−–) ]*")
# A currency's code or a unit, before or after a figure that has a mark in it, as in "12,5 kr".
_UNIT = r"[^\W\d][^\d]{0,4}"
_MARKED_FIGURE = rf"[-+−]?(?=\d+(?:{_GROUP_MARK}|{_DECIMAL_MARK})\d){_FIGURE}"
_AMOUNT = re.compile(rf"{_UNIT}{_MARKED_FIGURE}|{_MARKED_FIGURE} ?{_UNIT}")
_DATE = re.compile(r"(?:\d{4}([-./])\d\d?\1\d\d?|\d\d?([-./])\d\d?\2\d{4})(?:[ t]\d.*)?")
# What people and programs write for a missing number.
_PLACEHOLDER = re.compile(r"\W*(?:n\W?[ad]|nan|null|none|missing|unknown)?\W*")
_CLOSING_MARKS = ".,;"
_DIFFERENCES = "spaces, letter case, Unicode form or a closing mark"
_PERCENT_SIGNS = "%‰٪"
_USE_CATEGORIES = "Convert it to numbers, or to a categorical dtype if its values are labels"


def plain_spelling(text: str) -> str:
    """What is left without letter case, Unicode form, invisible characters and extra spaces."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text).casefold())
        text = "".join(letter for letter in text if unicodedata.category(letter) != "Cf")
        # Turkish has a dotted and a dotless i, whose cases do not map to each other elsewhere.
        text = text.replace("i\u0307", "i").replace("ı", "i")
        text = text.replace("’", "'").replace("‐", "-").replace("–", "-")
    return " ".join(text.lower().split())


def _bare_word(text: str) -> str:
    """Equal for two texts that are most likely one word. "A+" and "A-" stay apart."""
    word = plain_spelling(text).replace(" ", "")
    if not word.isprintable():
        word = "".join(filter(str.isprintable, word))
    return word.rstrip(_CLOSING_MARKS)


def reads_as_number(text: str) -> bool:
    """In any locale, with or without a currency's sign or a percent sign."""
    letters = (letter for letter in plain_spelling(text) if not _is_symbol_of_unit(letter))
    return _NUMBER.fullmatch("".join(letters)) is not None


def _is_symbol_of_unit(letter: str) -> bool:
    return letter in _PERCENT_SIGNS or unicodedata.category(letter) == "Sc"


def check_not_numbers(what: str, levels: Sequence[Any]) -> None:
    """Refuse text that is mostly numbers, and warn of text that may be. `what` names the column."""
    texts = [level for level in levels if isinstance(level, str)]

    def if_most(holds: Callable[[str], bool]) -> str | None:
        """The first text for which it holds, if it does for most, and for more than one."""
        matches = [text for text in texts if holds(text)]
        return matches[0] if len(matches) > max(len(levels) / 2, 1) else None

    if texts and all(text.isdecimal() for text in texts):  # Such as postcodes.
        warn_caller(f"{what} holds digits as text, and is taken as a factor. {_USE_CATEGORIES}.")
    elif number := if_most(reads_as_number):
        others = (f", but also {text!r}" for text in texts if not reads_as_number(text))
        raise ValueError(
            f"{what} holds numbers as text, such as {number!r}{next(others, '')}. "
            f"{_USE_CATEGORIES}. A file's reader may need its decimal and thousands marks."
        )
    elif _are_numbers_and_placeholders(texts):
        warn_caller(
            f"{what} holds only numbers as text and marks for missing ones, and is taken as a "
            f"factor. {_USE_CATEGORIES}."
        )
    elif example := if_most(_reads_as_amount_or_date):
        warn_caller(
            f"{what} holds amounts or dates as text, such as {example!r}, and is taken as a "
            f"factor. {_USE_CATEGORIES}."
        )


def _are_numbers_and_placeholders(texts: list[str]) -> bool:
    def fits(text: str) -> bool:
        return reads_as_number(text) or _PLACEHOLDER.fullmatch(plain_spelling(text)) is not None

    return all(map(fits, texts)) and any(map(reads_as_number, texts))


def _reads_as_amount_or_date(text: str) -> bool:
    text = plain_spelling(text)
    return bool(_AMOUNT.fullmatch(text) or _DATE.fullmatch(text))


def check_spellings(what: str, levels: Sequence[Any]) -> None:
    """Warn of a blank level, and of two that are one word typed in two ways."""
    seen: dict[str, str] = {}
    twins = []
    for level in levels:
        if not isinstance(level, str):
            continue
        first = seen.setdefault(_bare_word(level), level)
        if first != level:
            twins.append((first, level))
    if "" in seen:
        warn_caller(
            f"{what} has the blank level {seen['']!r}. If it stands for a missing value, replace "
            "it with None; otherwise give it a name."
        )
    if twins:
        one, other = _told_apart(*twins[0])
        more = f" ({len(twins)} such pairs in all)" if len(twins) > 1 else ""
        warn_caller(
            f"{what} has both {one} and {other} as levels{more}, which differ only in "
            f"{_DIFFERENCES}. If they mean the same, spell them alike."
        )


def spelling_hint(text: Any, known: Iterable[Any]) -> str:
    """A sentence, after a space, on the known name that `text` is a spelling of; or nothing."""
    if not isinstance(text, str):
        return ""
    for name in known:
        if isinstance(name, str) and _bare_word(name) == _bare_word(text):
            one, other = _told_apart(text, name)
            return f" {one} and {other} differ only in {_DIFFERENCES}."
    return ""


def _told_apart(one: str, other: str) -> tuple[str, str]:
    """Both in quotes, with escapes if they would look the same."""
    if unicodedata.normalize("NFKC", one) == unicodedata.normalize("NFKC", other):
        return ascii(one), ascii(other)
    return repr(one), repr(other)
