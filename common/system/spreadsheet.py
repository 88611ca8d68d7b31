"""Text in a CSV file that a spreadsheet would otherwise run as a formula."""

import re

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = r"(\d{1,3}(,\d{3})+|\d+)(\.\d+)?(e[+-]?\d+)?"
_NEGATIVE_FIGURE = re.compile(rf"-{_NUMBER}( ± {_NUMBER}|%)?")


def spreadsheet_text(text: str) -> str:
    """With a leading apostrophe if it needs one. A negative number, also with its margin, is left as it is."""
    return f"'{text}" if _FORMULA.match(text) and not _NEGATIVE_FIGURE.fullmatch(text) else text
