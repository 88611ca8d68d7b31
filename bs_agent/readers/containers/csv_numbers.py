"""One cell of a CSV file as a number, in the spellings of MATLAB, NumPy, pandas and spreadsheets."""

import re

_UNSIGNED = r"(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[ed][+-]?\d+)?|inf(?:inity)?|nan)"
_REAL = re.compile(rf"[+-]?{_UNSIGNED}", re.ASCII | re.IGNORECASE)
_COMPLEX = re.compile(
    rf"(?:(?P<real>[+-]?{_UNSIGNED}) *(?=[+-]))?"
    rf"(?P<sign>\+ *-|[+-]|) *(?:(?P<imaginary>{_UNSIGNED}) ?\*? ?)?(?:im|[ij])",
    re.ASCII | re.IGNORECASE,
)
_MISSING = r"#[A-Z/0]+[!?]?|#?N/?A|<NA>|(?i:n/a|null|missing)|None"
_NEARLY = re.compile(
    r"[\W_]*\d(?:(?![^\W\d]{3}).)*"  # starts as a number, and has no word
    r"|.*\d[+-][\d.,]+(?:[eE][+-]?\d+)?[ij]\b.*"  # holds a complex number
    rf"|{_MISSING}"
)


def _float(text: str) -> float:
    return float(text.lower().replace(",", ".").replace("d", "e"))


def parse_number(cell: str) -> float | complex | None:
    """The cell's value, complex only where an imaginary part is written; None if it is not a number."""
    if _REAL.fullmatch(cell):
        return _float(cell)
    match = _COMPLEX.fullmatch(cell[1:-1].strip() if cell.startswith("(") and cell.endswith(")") else cell)
    if not match or not (match["real"] or match["imaginary"] or match["sign"]):  # a lone I or j is a heading
        return None
    imaginary = _float(match["imaginary"] or "1")
    return complex(_float(match["real"] or "0"), -imaginary if "-" in match["sign"] else imaginary)


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or holds the mark that a program writes for a missing value."""
    return not cell or re.fullmatch(_MISSING, cell) is not None


def resembles_number(cell: str) -> bool:
    """Whether a cell is a number, a mistyped one or the mark of a missing one, and so cannot pass for a name."""
    return parse_number(cell) is not None or bool(_NEARLY.fullmatch(cell[:200]))
