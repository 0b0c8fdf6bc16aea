"""A document as one LaTeX file for pdflatex. Figures are TikZ, and plots pgfplots."""

import unicodedata
from collections.abc import Sequence

from sympy import Basic

from epidsl.report.diagram.forms import as_tikz
from epidsl.report.equations import document as doc
from epidsl.report.latex import GREEK_COMMANDS, as_latex, escaped, latex_pieces
from epidsl.report.stability.charts import chart_pgfplots
from epidsl.report.stability.widths import PAGE_WIDTH, text_width

_MOST_ROWS_ON_ONE_PAGE = 12
_PREAMBLE = r"""\documentclass[11pt]{article}
\usepackage[margin=2.2cm]{geometry}
\usepackage{amsmath,amssymb,amsthm,array,graphicx,longtable,tikz}
\IfFileExists{lmodern.sty}{\usepackage{lmodern}\usepackage[T1]{fontenc}}{}
\setcounter{MaxMatrixCols}{30}
\setlength{\parindent}{0pt}
\setlength{\parskip}{6pt}
\sloppy
% A line may be left short, so that a wide formula can move to the next.
\setlength{\emergencystretch}{\textwidth}
\theoremstyle{definition}
\newtheorem{theorem}{Theorem}
\newtheorem{proposition}[theorem]{Proposition}
\newtheorem{lemma}[theorem]{Lemma}
\newtheorem{remark}[theorem]{Remark}
% Shrinks what is wider than a share of the line.
\newcommand{\fit}[2][0.9]{\sbox0{#2}\ifdim\wd0>#1\linewidth\resizebox{#1\linewidth}{!}{\usebox0}\else\usebox0\fi}
\newcommand{\term}[1]{\fit{$\displaystyle #1$}\hspace{0pt}}
\newenvironment{formula}{\par\raggedright\leftskip=3em\lineskip=5pt\lineskiplimit=5pt\noindent\hspace*{-1.5em}}{\par}"""
_CYRILLIC = r"""\IfFileExists{t2aenc.def}{\usepackage[T2A,T1]{fontenc}}{}
\ifcsname T@T2A\endcsname
  \newcommand{\cyrillicletter}[2]{{\fontencoding{T2A}\fontfamily{cmr}\selectfont #1}}
\else
  \newcommand{\cyrillicletter}[2]{#2}
\fi"""
_LETTER_NAMES = "a b v g d e yo zh z i ishrt k l m n o p r s t u f h c ch sh shch hrdsn ery sftsn erev yu ya"
_CYRILLIC_NAMES = {
    **dict(zip("абвгдеёжзийклмнопрстуфхцчшщъыьэюя", _LETTER_NAMES.split(), strict=True)),
    "і": "ii",
    "ї": "yi",
    "є": "ie",
    "ґ": "gup",
    "ў": "ushrt",
    "ј": "je",
    "љ": "lje",
    "њ": "nje",
}
_ACCENTS = {"\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0308": '"', "\u030c": "v", "\u0327": "c"}
_SIGNS = {"–": "--", "—": "---", "’": "'", "…": r"\dots{}", "ß": r"\ss{}", "ø": r"\o{}", "ł": r"\l{}"}
_MATH_SIGNS = {
    "−": "-",
    "±": r"\pm",
    "→": r"\to",
    "⇒": r"\Rightarrow",
    "≤": r"\le",
    "≥": r"\ge",
    "×": r"\times",
    "·": r"\cdot",
}


def as_tex(blocks: Sequence[doc.Block]) -> str:
    body = "\n\n".join(map(_block, blocks))
    letters = sorted({letter for letter in body if not letter.isascii()})
    head = [_PREAMBLE]
    if any(isinstance(block, doc.Chart) for block in blocks):
        head.append(r"\usepackage{pgfplots}\pgfplotsset{compat=1.16}")
    if any(letter.lower() in _CYRILLIC_NAMES for letter in letters):
        head.append(_CYRILLIC)
    head += [rf"\DeclareUnicodeCharacter{{{ord(letter):04X}}}{{{_stand_in(letter)}}}" for letter in letters]
    return "\n".join([*head, r"\begin{document}", "", body, "", "\\end{document}\n"])


def _stand_in(letter: str) -> str:
    """What pdflatex can set for a character; at worst its number."""
    base, *marks = list(unicodedata.normalize("NFKD", letter))
    number = rf"\texttt{{[U+{ord(letter):04X}]}}\allowbreak{{}}"
    if name := _CYRILLIC_NAMES.get(letter.lower()):
        command = f"cyr{name}" if letter.islower() else f"cyr{name}".upper()
        return rf"\cyrillicletter{{\{command}}}{{{number}}}"
    if command := (GREEK_COMMANDS | _MATH_SIGNS).get(base, ""):
        return rf"\ensuremath{{{command}}}"
    if base.isascii() and base.isalnum() and all(mark in _ACCENTS for mark in marks):
        return "".join(f"\\{_ACCENTS[mark]}{{" for mark in marks) + base + "}" * len(marks)
    return _SIGNS.get(letter, number)


def _block(block: doc.Block) -> str:
    match block:
        case doc.Heading(level=1):
            return rf"{{\raggedright\LARGE\bfseries {_text(block.text)}\par}}"
        case doc.Heading():
            return rf"\{'sub' * (block.level - 2)}section{'' if block.number else '*'}{{{_text(block.text)}}}"
        case doc.Paragraph():
            return _environment("quote", [_text(block.text)]) if block.strong else _text(block.text)
        case doc.Bullets():
            return _environment("itemize", [rf"\item{{}} {_text(item)}" for item in block.items])
        case doc.Contents():
            return r"\textbf{Contents.} " + " ".join(f"{part.number}.~{_text(part.text)}." for part in block.sections)
        case doc.Statement():
            claim, proof = (["\n\n".join(map(_block, blocks))] for blocks in (block.claim, block.proof))
            text = _environment(block.kind.lower(), [r"\leavevmode", *claim], f"[{{{escaped(block.title)}}}]")
            return f"{text}\n{_environment('proof', proof, '{}')}" if block.proof else text
        case doc.Formula():
            first, *rest = latex_pieces(doc.pieces(block))
            return _environment("formula", [rf"\term{{{first}}}%", *(rf"\term{{{{}} {part}}}%" for part in rest)])
        case doc.Matrix():
            return _environment("formula", [rf"\term{{{as_latex(block.name)} = {as_latex(block.entries)}}}"])
        case doc.Table():
            return _table(block)
        case doc.Diagram():
            return _environment("center", [rf"\fit[1]{{{as_tikz(block.drawing)}}}"])
    return _environment("center", [rf"\fit[1]{{{chart_pgfplots(block)}}}", "", rf"\small {_text(block.caption)}"])


def _text(text: doc.Text) -> str:
    def maths(expr: Basic) -> str:
        # The stand-ins for letters that pdflatex lacks are far wider than those letters.
        latex = f"${as_latex(expr)}$"
        return latex if latex.isascii() else rf"\protect\fit[0.3]{{{latex}}}"

    return doc.written(text, escaped, maths)


def _environment(name: str, lines: Sequence[str], argument: str = "") -> str:
    return "\n".join([rf"\begin{{{name}}}{argument}", *lines, rf"\end{{{name}}}"])


def _table(block: doc.Table) -> str:
    def cell(content: doc.Text) -> str:
        return doc.written(content, escaped, lambda expr: rf"$\displaystyle {as_latex(expr)}$")

    head, *rows = (" & ".join(map(cell, row)) + r" \\ \noalign{\smallskip}" for row in (block.head, *block.rows))
    lines = [r"\hline\noalign{\smallskip}", head, r"\hline\noalign{\smallskip}", *rows, r"\hline"]
    widths = [max(map(text_width, column)) + 1.2 for column in zip(block.head, *block.rows, strict=True)]
    columns = ["l"] * len(widths)
    # The widest column is wrapped if the table would not fit.
    if (excess := sum(widths) - PAGE_WIDTH) > 0:
        columns[widths.index(max(widths))] = (
            rf">{{\raggedright\arraybackslash}}p{{{max(max(widths) - excess, 12):.0f}em}}"
        )
    if len(rows) > _MOST_ROWS_ON_ONE_PAGE:
        return _environment("longtable", lines, f"{{{''.join(columns)}}}")
    return _environment("center", [rf"\fit[1]{{{_environment('tabular', lines, '{' + ''.join(columns) + '}')}}}"])
