"""Tables in statsmodels' style, whose labels stay text in every format."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

WIDTH = 78
_LATEX = {char: f"\\{char}" for char in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    # After a row's end, a bracket or a star would be read as part of that command.
    "[": "{[}",
    "*": "{*}",
}


class Grid(NamedTuple):
    """Rows of text. Without a header, they are pairs of a label and a value."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()
    title: str = ""

    @property
    def lines(self) -> list[Sequence[str]]:
        return [self.header, *self.rows] if self.header else list(self.rows)

    def is_label(self, column: int) -> bool:
        return column == 0 if self.header else column % 2 == 0


def number(value: float, digits: int = 4) -> str:
    """Fixed decimals, or an exponent where they would hide the value or run long."""
    ordinary = value == 0 or 10.0**-digits <= abs(value) < 1e5
    return f"{value:.{digits}f}" if ordinary else f"{value:.4g}"


class Report(Summary):
    """A statsmodels ``Summary``: it has ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``."""

    def __init__(self, grids: Sequence[Grid], notes: Sequence[str] = ()) -> None:
        super().__init__()
        self._grids = grids
        self.tables = [
            SimpleTable([list(line) for line in grid.lines], title=grid.title) for grid in grids
        ]
        self.extra_txt = "\n".join(f"[{n}] {note}" for n, note in enumerate(notes, 1)) or None

    @property
    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        sizes = [
            [max(map(len, cells)) + 2 for cells in zip(*g.lines, strict=True)] for g in self._grids
        ]
        width, lines = max([WIDTH, *map(sum, sizes)]), []
        for grid, size in zip(self._grids, sizes, strict=True):
            spare, rest = divmod(width - sum(size), len(size) - bool(grid.header))
            size = [
                s + (0 if grid.header and not j else spare) + rest * (not j)
                for j, s in enumerate(size)
            ]
            lines += [grid.title.center(width).rstrip()] * bool(grid.title) + ["=" * width]
            for row, cells in enumerate(grid.lines):
                padded = [
                    ("  " * bool(j) + cell).ljust(size[j])
                    if grid.is_label(j)
                    else cell.rjust(size[j])
                    for j, cell in enumerate(cells)
                ]
                lines += ["".join(padded).rstrip()] + ["-" * width] * bool(grid.header and not row)
        lines += ["=" * width] + ["", "Notes:"] * bool(self._notes)
        lines += [textwrap.fill(note, width, subsequent_indent="    ") for note in self._notes]
        return "\n".join(lines)

    def as_html(self) -> str:
        lines = []
        for grid in self._grids:
            lines.append('<table class="simpletable">')
            lines += [f"<caption>{html.escape(grid.title)}</caption>"] * bool(grid.title)
            for row, cells in enumerate(grid.lines):
                heading = bool(grid.header) and not row
                tags = ["th" if heading or grid.is_label(j) else "td" for j in range(len(cells))]
                parts = (
                    f"<{tag}>{html.escape(cell)}</{tag}>"
                    for tag, cell in zip(tags, cells, strict=True)
                )
                lines.append(f"<tr>{''.join(parts)}</tr>")
            lines.append("</table>")
        if self._notes:
            lines.append("<br/>".join(["<br/>Notes:", *map(html.escape, self._notes)]))
        return "\n".join(lines)

    def as_latex(self) -> str:
        lines = [r"\begin{center}"]
        for grid in self._grids:
            columns = "".join("l" if grid.is_label(j) else "r" for j in range(len(grid.lines[0])))
            lines += [rf"\begin{{tabular}}{{{columns}}}"]
            title = rf"\multicolumn{{{len(columns)}}}{{c}}{{{_latex(grid.title)}}} \\"
            lines += [title] * bool(grid.title) + [r"\toprule"]
            for row, cells in enumerate(grid.lines):
                heading = bool(grid.header) and not row
                parts = (
                    rf"\textbf{{{_latex(cell)}}}" if heading or grid.is_label(j) else _latex(cell)
                    for j, cell in enumerate(cells)
                )
                lines += [" & ".join(parts) + r" \\"] + [r"\midrule"] * heading
            lines += [r"\bottomrule", r"\end{tabular}", ""]
        lines.append(r"\end{center}")
        if self._notes:
            lines += ["", " \\newline\n".join(["Notes:", *map(_latex, self._notes)])]
        return "\n".join(lines)

    def as_csv(self) -> str:
        out = io.StringIO()
        writer = csv.writer(out, lineterminator="\n")
        for grid in self._grids:
            lines = [[grid.title]] * bool(grid.title) + grid.lines
            writer.writerows([map(_csv, cells) for cells in lines])
        writer.writerows([note] for note in self._notes)
        return out.getvalue()


def _latex(text: str) -> str:
    return "".join(_LATEX.get(char, char) for char in text)


def _csv(text: str) -> str:
    """An apostrophe keeps a spreadsheet from running a label as a formula."""
    is_number = re.fullmatch(r"-([\d.]+(e[-+]\d+)?\**|inf)", text)
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) and not is_number else text
