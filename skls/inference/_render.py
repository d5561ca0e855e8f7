"""Tables of formatted cells as text, HTML, LaTeX and Markdown. Users' names stay plain text."""

import re
import textwrap
import unicodedata
from abc import ABC, abstractmethod
from html import escape
from typing import Any, NamedTuple

_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi - pi rho varsigma "
    "sigma tau upsilon varphi chi psi omega"
)
_MATHEMATICS = {
    **{chr(0x3B1 + i): name for i, name in enumerate(_GREEK.split()) if name != "-"},
    **dict(zip("ΓΔΘΛΞΠ", ["Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi"])),
    **dict(zip("ΣΥΦΨΩ", ["Sigma", "Upsilon", "Phi", "Psi", "Omega"])),
    **dict(zip("≤≥≠≈∞√", ["leq", "geq", "neq", "approx", "infty", "surd"])),
}
_LATEX = str.maketrans(
    {
        **{sign: "\\" + sign for sign in "&%$#_{}"},
        # After a row's end, a bracket or a star would be read as its option.
        **{sign: "{" + sign + "}" for sign in "[]*"},
        **{sign: f"\\ensuremath{{\\{name}}}" for sign, name in _MATHEMATICS.items()},
        "\\": r"\textbackslash{}",
        "~": r"\ensuremath{\sim}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        "'": r"\textquotesingle{}",
        '"': r"\texttt{\char34}",
        "\N{MINUS SIGN}": r"\ensuremath{-}",
    }
)


class Column(NamedTuple):
    """Numbers are aligned at the decimal point, and words on the left."""

    header: str
    cells: list[str]
    is_numeric: bool = True


class Section(NamedTuple):
    """One table of a page."""

    heading: str
    columns: list[Column]
    rule: int | None = None  # the row that starts a second part

    def has_header(self) -> bool:
        return any(column.header for column in self.columns)


class Page(NamedTuple):
    """All that a report shows."""

    title: str
    lines: list[str]
    sections: list[Section]
    notes: list[str]


class Report(ABC):
    """Prints as text, and shows as HTML in a notebook."""

    @abstractmethod
    def _page(self) -> Page: ...

    def __repr__(self) -> str:
        page = self._page()
        title = plain(page.title)
        lines = [title, "=" * width(title), *map(plain, page.lines)]
        for section in page.sections:
            lines += ["", plain(section.heading)] if section.heading else [""]
            lines += _text_table(section)
        for note in page.notes:
            lines += ["", textwrap.fill(plain(note), 88, break_on_hyphens=False)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        page = self._page()
        parts = [f"<h4>{_html(page.title)}</h4>"]
        parts += [f"<p><code>{_html(line)}</code></p>" for line in page.lines]
        parts += map(_html_table, page.sections)
        parts += [f"<p>{_html(note)}</p>" for note in page.notes]
        # The classes keep a notebook from reading dollar signs as mathematics.
        return '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(parts) + "</div>"

    def to_latex(self) -> str:
        """Return the report as LaTeX, for a document's body or a `table`. It needs no package.

        Returns
        -------
        str
        """
        page = self._page()
        parts = [rf"\textbf{{{latex(page.title)}}}", *map(latex, page.lines)]
        parts += [*map(_latex_table, page.sections), *map(latex, page.notes)]
        return "".join(f"\\noindent {part}\\par\\medskip\n" for part in parts)

    def to_markdown(self) -> str:
        """Return the report as Markdown, with tables of pipes.

        Returns
        -------
        str
        """
        page = self._page()
        parts = [f"### {markdown(page.title)}", *map(markdown, page.lines)]
        for section in page.sections:
            parts += [f"#### {markdown(section.heading)}"] if section.heading else []
            parts.append(_markdown_table(section))
        return "\n\n".join([*parts, *map(markdown, page.notes)]) + "\n"


def _paddings(column: Column) -> list[str]:
    """What each cell lacks on its right, for the points to align when it is set flush right."""
    if not column.is_numeric:
        return [""] * len(column.cells)
    matches = [re.fullmatch(r"[(<]?-?\d+((?:\.\d+)?(?:e[-+]\d+)?\)?)", c) for c in column.cells]
    longest = max((match[1] for match in matches if match), key=len, default="")
    return [longest[len(match[1]) :] if match else "" for match in matches]


def _justified(texts: list[str], right: bool, least: int = 0) -> list[str]:
    size = max(least, *map(width, texts))
    gaps = [" " * (size - width(text)) for text in texts]
    return [gap + text if right else text + gap for text, gap in zip(texts, gaps)]


def _text_table(section: Section) -> list[str]:
    columns = []
    for column in section.columns:
        cells = [plain(cell) + " " * len(pad) for cell, pad in zip(column.cells, _paddings(column))]
        columns.append(_justified([plain(column.header), *cells], column.is_numeric))
    header, *rows = ["  ".join(row) for row in zip(*columns)]
    rule = "-" * width(header)
    if section.rule is not None:
        rows.insert(section.rule, rule)
    return [row.rstrip() for row in ([header, rule, *rows] if section.has_header() else rows)]


def _html(text: str) -> str:
    return escape(plain(text))


def _html_table(section: Section) -> str:
    columns = []
    for column in section.columns:
        side = "right" if column.is_numeric else "left"
        style = f'style="text-align:{side};padding:.15em .7em;white-space:pre"'
        cells = [f"<th {style}>{_html(column.header)}</th>"]
        for cell, pad in zip(column.cells, _paddings(column)):
            hidden = f'<span style="visibility:hidden">{pad}</span>' if pad else ""
            cells.append(f"<td {style}>{_html(cell)}{hidden}</td>")
        columns.append(cells)
    header, *rows = ["".join(row) for row in zip(*columns)]
    ruled = '<tr style="border-top:1px solid">'
    body = [
        f"{ruled if i in (0, section.rule) else '<tr>'}{row}</tr>" for i, row in enumerate(rows)
    ]
    return "\n".join(
        [
            *([f"<p><strong>{_html(section.heading)}</strong></p>"] if section.heading else []),
            '<table style="border-collapse:collapse;font-variant-numeric:tabular-nums;'
            'border-top:1px solid;border-bottom:1px solid">',
            *([f"<thead><tr>{header}</tr></thead>"] if section.has_header() else []),
            "<tbody>",
            *body,
            "</tbody></table>",
        ]
    )


def _latex_table(section: Section) -> str:
    columns = []
    for column in section.columns:
        cells = [latex(column.header)]
        for cell, pad in zip(column.cells, _paddings(column)):
            shown = re.sub(r"^(\(?)-(?=\d)", r"\1$-$", latex(cell)) if column.is_numeric else None
            cells.append((shown or latex(cell)) + (rf"\phantom{{{pad}}}" if pad else ""))
        columns.append(cells)
    header, *rows = [" & ".join(row) + r" \\" for row in zip(*columns)]
    if section.rule is not None:
        rows.insert(section.rule, r"\hline")
    sides = "".join("r" if column.is_numeric else "l" for column in section.columns)
    return "\n".join(
        [
            r"\begin{minipage}{\linewidth}",  # keeps the heading on its table's page
            *([latex(section.heading) + r"\\[2pt]"] if section.heading else []),
            rf"\begin{{tabular}}{{{sides}}}",
            r"\hline",
            *([header, r"\hline"] if section.has_header() else []),
            *rows,
            r"\hline",
            r"\end{tabular}",
            r"\end{minipage}",
        ]
    )


def _markdown_table(section: Section) -> str:
    columns = []
    for column in section.columns:
        cells = [markdown(c) + " " * len(pad) for c, pad in zip(column.cells, _paddings(column))]
        header, *cells = _justified([markdown(column.header), *cells], column.is_numeric, least=4)
        dashes = "-" * (width(header) - 1)
        columns.append([header, dashes + ":" if column.is_numeric else ":" + dashes, *cells])
    return "\n".join("| " + " | ".join(row) + " |" for row in zip(*columns))


def plain(name: Any) -> str:
    """On one line: line breaks and other control characters are spelled out."""
    return "".join(
        sign if sign.isprintable() or unicodedata.category(sign) == "Zs" else repr(sign)[1:-1]
        for sign in unicodedata.normalize("NFC", str(name))
    )


def width(text: str) -> int:
    """In a terminal's columns."""
    if text.isascii():
        return len(text)
    spacing = [sign for sign in text if not unicodedata.combining(sign)]
    return sum(2 if unicodedata.east_asian_width(sign) in "WF" else 1 for sign in spacing)


def latex(name: Any) -> str:
    """Needs no package. Doubled hyphens and commas are kept from forming ligatures."""
    return re.sub(r"([-,])(?=\1)", r"\1{}", plain(name).translate(_LATEX))


def markdown(name: Any) -> str:
    """Safe from emphasis, links, HTML, mathematics and a table's bars."""
    return re.sub(r"[\\`*_\[\]<>|&$~^#@{}]|:(?=//)|(?<=www)\.", r"\\\g<0>", plain(name))
