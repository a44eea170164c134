"""A table for booktabs, in which a user's names stay text."""

import re
import unicodedata
from itertools import groupby
from pathlib import Path

from anyascii import anyascii

from pipeline.report.page import TextTable

# Until \begin{document}, LaTeX keeps \@nodocument defined.
OPENING = r"""% \input this in a document that has \usepackage{booktabs}, or compile it by itself.
% With graphicx too, it shrinks to fit the line.
% Names in other scripts are spelt in Latin, unless you define \newcommand{\spftext}[2]{#1}.
\expandafter\ifx\csname @nodocument\endcsname\relax\def\spfend{}\else
\documentclass{article}\usepackage{booktabs,graphicx}\usepackage[landscape,margin=1cm]{geometry}
\begin{document}\def\spfend{\end{document}}\fi
\providecommand{\spftext}[2]{#2}%
"""
GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"  # those that TeX has by name


def _greek_command(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")
    return f"$\\{name.title() if letter.isupper() else name.lower()}$"


ESCAPES = {
    **{character: "\\" + character for character in "#$%&_{}"},
    **{character: "{" + character + "}" for character in "[]*"},  # \\ would take these as its own
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"{\ttfamily\char34}",
    "–": "--",
    "∞": r"$\infty$",
    "×": r"$\times$",
    "µ": r"$\mu$",
    "²": r"$^2$",
    "³": r"$^3$",
    "°": r"$^\circ$",
    **{letter: _greek_command(letter) for letter in GREEK},
}
ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))


def escaped(text: str) -> str:
    """The text as LaTeX that prints it. A script that pdflatex lacks is transliterated."""
    parts = []
    text = unicodedata.normalize("NFC", re.sub(r"\s+", " ", text))
    for is_known, run in groupby(text, key=lambda character: _letter(character) is not None):
        if is_known:
            parts += [_letter(character) or "" for character in run]
        elif foreign := "".join(character for character in run if not character.isascii()):
            parts.append(rf"\spftext{{{foreign}}}{{{escaped(anyascii(foreign) or '?')}}}")
    return re.sub("-(?=-)", "-{}", "".join(parts)) if "--" in text else "".join(parts)


def _letter(character: str) -> str | None:
    """The LaTeX for one character, or None if there is none."""
    if character in ESCAPES or (character.isascii() and character.isprintable()):
        return ESCAPES.get(character, character)
    base, *marks = list(unicodedata.normalize("NFD", character))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in ACCENTS:
        return f"\\{ACCENTS[marks[0]]}{{{base}}}"
    return None


def write_latex(table: TextTable, path: Path) -> None:
    """Write the table. To save width, headings break at a comma and intervals go under values."""

    def cell(text: str, breaks: str, small: str = "") -> str:
        first, *rest = map(escaped, re.split(breaks, text, maxsplit=1))
        first = re.sub(r"^-(?=\d)", "$-$", first)
        if not rest:
            return first
        return rf"\begin{{tabular}}[t]{{@{{}}l@{{}}}}{first}\\{small} {rest[0]}\end{{tabular}}"

    headings = [cell(heading, r"(?<=,) | (?=steps|per run|needed)") for heading in table.cells]
    rows = [
        [cell(text, r"\n|(?<=\d) (?=\[.*\]$)|(?<=×) (?=too)", r"\scriptsize") for text in row]
        for row in table.cells.values
    ]
    lines = [
        f"% {table.caption}",
        r"\sbox0{\footnotesize\setlength{\tabcolsep}{4pt}%",
        rf"\begin{{tabular}}{{{'l' * len(headings)}}}",
        r"\toprule",
        " & ".join(headings) + r" \\",
        r"\midrule",
        *(" & ".join(row) + r" \\ \addlinespace[2pt]" for row in rows),
        r"\bottomrule",
        r"\end{tabular}}%",
        r"\ifdim\wd0>\linewidth\ifdefined\resizebox\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi",
        r"\usebox0\spfend",
    ]
    path.write_text(OPENING + "\n".join(lines) + "\n", encoding="utf-8")
