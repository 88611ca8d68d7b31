"""A table of the page as LaTeX that needs no package, and that pdfLaTeX compiles whatever its cells hold."""

import textwrap
import unicodedata
from collections.abc import Sequence

from vhetnet.reports.choices import FORMULA
from vhetnet.reports.page import PageTable

COLUMN_LETTERS, PAGE_LETTERS = 62, 124
"""What one column and two hold in \\footnotesize, with two for each gap between cells."""
SPELLED = {
    **{letter: f"\\{letter}" for letter in "#$%&_{}"},
    **{letter: f"${letter}$" for letter in "<>|"},
    "\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}", "[": "{[}", "*": "{*}", "±": r"$\pm$", "×": r"$\times$",
    "°": r"$^\circ$", "–": "--", "−": "$-$", "…": r"\ldots{}", "₂": "$_2$", "²": "$^2$", "ß": r"\ss{}", "ø": r"\o{}",
    "Σ": r"$\Sigma$", "δ": r"$\delta$", "ρ": r"$\rho$", "µ": r"$\mu$", "μ": r"$\mu$", "γ": r"$\gamma$",
}  # fmt: skip
ACCENTS = {"\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0308": '"', "\u030a": "r", "\u030c": "v"}


def latex_table(table: PageTable, formulas: Sequence[str] = ()) -> str:
    """One that is too wide for a column spans two, and beyond that goes on below. `formulas` are the user's labels."""
    blocks = table.in_blocks(PAGE_LETTERS, gap=2, wrapping=False)
    kind = "table" if len(table.in_blocks(COLUMN_LETTERS, gap=2, wrapping=False)) == 1 else "table*"
    tabulars = "\n\\par\\medskip\n".join(_tabular(block, formulas) for block in blocks)
    return (
        f"\\begin{{{kind}}}\n\\caption{{{escaped(table.caption)}}}\n\\label{{tab:{table.name}}}\n"
        f"\\centering\\footnotesize\\setlength{{\\tabcolsep}}{{3pt}}\n{tabulars}\n\\end{{{kind}}}\n"
    )


def _tabular(table: PageTable, formulas: Sequence[str]) -> str:
    sides = ["l" if column < table.keys else "r" for column in range(len(table.columns))]
    widths = table.widths(wrapping=False)
    headings = [
        f"\\shortstack[{side}]{{{_stacked(heading, width, formulas)}}}"
        for heading, side, width in zip(table.columns, sides, widths, strict=True)
    ]
    rows = [" & ".join(_cell(str(cell), formulas) for cell in row) + r" \\" for row in table.rows]
    lines = [f"\\begin{{tabular}}{{{''.join(sides)}}}", r"\hline", " & ".join(headings) + r" \\", r"\hline"]
    return "\n".join([*lines, *rows, r"\hline", r"\end{tabular}"])


def _stacked(heading: str, width: int, formulas: Sequence[str]) -> str:
    if any(formula in heading for formula in formulas):
        return _cell(heading, formulas)
    return r"\\".join(map(escaped, textwrap.wrap(heading, width, break_long_words=False, break_on_hyphens=False)))


def _cell(text: str, formulas: Sequence[str]) -> str:
    if any(formula in text for formula in formulas):
        return "".join(part if n % 2 else escaped(part) for n, part in enumerate(FORMULA.split(text)))
    is_negative = text[:1] == "-" and text[1:2].isdigit()
    return escaped(f"−{text[1:]}" if is_negative else text)


def escaped(text: str) -> str:
    return "".join(map(_letter, unicodedata.normalize("NFC", text)))


def _letter(letter: str) -> str:
    if letter in SPELLED:
        return SPELLED[letter]
    if letter.isascii():
        return letter if letter.isprintable() else " "
    parts = unicodedata.normalize("NFD", letter)
    if parts[0].isascii() and parts[1:] in ACCENTS:
        return f"\\{ACCENTS[parts[1:]]}{{{parts[0]}}}"
    return f"(U+{ord(letter):04X})"
