"""Notices texts that are probably one word typed in two ways, such as "North" and "north ".

Each distinct text, or *level*, of a factor gets its own coefficient, so such a slip splits a group
in two. The levels are reported and never merged, because "a" and "A" may be two grades.
"""

import unicodedata
from collections.abc import Iterable, Sequence

from torchsecond.tables.caller import warn_caller

_INVISIBLE_CATEGORY = "Cf"  # Unicode's category for zero-width spaces, direction marks and so on.
# Punctuation that is ignored at the end of a text. Other marks count, so "A+" and "A-" stay apart.
_CLOSING_MARKS = ".,;"
# How the messages describe what `_comparison_key` ignores.
_DIFFERENCES = "spaces, letter case, Unicode form or a closing mark"


def plain_spelling(text: str) -> str:
    """The text in lower case and in one Unicode form, without invisible characters or extra spaces.

    The form is NFKC, which makes a composed "é" equal to "e" with an accent, and a full-width
    digit equal to the plain one.
    """
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).casefold()
        text = unicodedata.normalize("NFKC", text)  # Folding the case can undo the form.
        text = "".join(each for each in text if unicodedata.category(each) != _INVISIBLE_CATEGORY)
        # Turkish pairs İ with i, and I with ı. Folding the case does not, so all four become i.
        text = text.replace("i\N{COMBINING DOT ABOVE}", "i")
        text = text.replace("\N{LATIN SMALL LETTER DOTLESS I}", "i")
        # NFKC keeps these typographic forms of the apostrophe and the hyphen.
        text = text.replace("\N{RIGHT SINGLE QUOTATION MARK}", "'")
        text = text.replace("\N{HYPHEN}", "-").replace("\N{EN DASH}", "-")
    return " ".join(text.lower().split())


def _comparison_key(text: str) -> str:
    """The plain spelling without any spaces, unprintable characters or closing marks."""
    key = plain_spelling(text).replace(" ", "")
    if not key.isprintable():
        key = "".join(filter(str.isprintable, key))
    return key.rstrip(_CLOSING_MARKS)


def check_spellings(what: str, levels: Sequence[object]) -> None:
    """Warn of a blank level, and of two that are one word. `what` names the column."""
    first_with_key: dict[str, str] = {}
    pairs = []
    for level in levels:
        if not isinstance(level, str):
            continue
        first = first_with_key.setdefault(_comparison_key(level), level)
        if first != level:
            pairs.append((first, level))
    blank = first_with_key.get("")
    if blank is not None:
        warn_caller(
            f"{what} has the blank level {blank!r}. If it stands for a missing value, replace "
            "it with None; otherwise give it a name."
        )
    if pairs:
        one, other = _quoted_distinctly(*pairs[0])
        more = f" ({len(pairs)} such pairs in all)" if len(pairs) > 1 else ""
        warn_caller(
            f"{what} has both {one} and {other} as levels{more}, which differ only in "
            f"{_DIFFERENCES}. If they mean the same, spell them alike."
        )


def spelling_hint(text: object, known: Iterable[object]) -> str:
    """A sentence for an error message, if `text` is another spelling of a known name; else "".

    The sentence begins with a space, so that it can be appended to another.
    """
    if not isinstance(text, str):
        return ""
    for name in known:
        if isinstance(name, str) and _comparison_key(name) == _comparison_key(text):
            one, other = _quoted_distinctly(text, name)
            return f" {one} and {other} differ only in {_DIFFERENCES}."
    return ""


def _quoted_distinctly(one: str, other: str) -> tuple[str, str]:
    """Both in quotes, with escapes if they would look the same."""
    if unicodedata.normalize("NFKC", one) == unicodedata.normalize("NFKC", other):
        return ascii(one), ascii(other)
    return repr(one), repr(other)
