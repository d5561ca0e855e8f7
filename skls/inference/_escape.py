"""Users' names as plain text in each output format."""

import re
import unicodedata
from typing import Any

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
