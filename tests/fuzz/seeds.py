"""The files from which the fuzzer starts, and the words that it tries."""

import io
import re
import tomllib
from datetime import date
from pathlib import Path

_ROOT = Path(__file__).parents[2]
_NUMBERS = ["0", "1", "-1", "2", "0.5", "1e308", "1e-320", "1e999", "9007199254740993", "007", "1,5", "NaN", "INF"]

BESIDE_A_MODEL = {"contacts.csv": "age,0-17,18+\n0-17,9,4\n18+,3,7\n", "beta.csv": "0,1\n90,0.45\n"}
MODEL_WORDS = [
    *_NUMBERS,
    *re.findall(r'"([^"\s]+)"', (_ROOT / "grammars" / "epi.lark").read_text(encoding="utf-8")),
    *("t", "pi", "inf", "(0/0)", "(1/0)", "(-t)", "9^9^9^9", "[1, 2]", '"x"', '""', "β", "∅", "->", "=>", "|T", "'="),
    *("sum(I)", "count(infection)", "incidence(infection)", "past(x, 0, 1)", "if(t, 1, 0)", "mod(t, 0)", "I[0]"),
    *("Uniform(0, 1)", "Normal(0, 1)", "Choice([1], [0])", "SumOf(2, Poisson(1))", "Gamma(mean=1, sd=0)", "I01"),
    *('schedule("beta.csv")', "interpolate(0: 1, 0: 2)", 'table("contacts.csv")', "sqrt(-1)", "log(0)", "tan(t)"),
]
TABLE_WORDS = [
    *_NUMBERS,
    *(",", ";", "\t", "|", " ", '"', "“", "\n", "\r", "#", "sep=;", "NA", "#N/A", "#REF!", "Total", "1.234", "1 234"),
    *("child", "adult", "age", "a", "b", "value", "cases", "date", "time", "week", "٣", "²", "5%", "0001-01-01"),
    *("9999-12-31", "2020-W53", "1 Mar 20", "13/01/20", "23:59:60 pm", "A1", "XFD1048576", "A0", "A1:A9", "B2:A1"),
    *("s", "d", "e", "str", "inlineStr", "f", "v", "c", "row", "hidden"),
]
SBML_WORDS = [
    *_NUMBERS,
    *("plus", "minus", "times", "divide", "power", "root", "log", "ln", "exp", "abs", "floor", "factorial", "rem"),
    *("quotient", "min", "max", "and", "or", "not", "xor", "implies", "eq", "neq", "lt", "geq", "arcsinh", "arccot"),
    *("infinity", "notanumber", "true", "false", "pi", "t", "in", "integer", "rational", "e-notation", "x\nparam y"),
    *(f"http://www.sbml.org/sbml/symbols/{name}" for name in ("time", "delay", "rateOf", "avogadro")),
]


def models():
    paths = [*sorted(_ROOT.glob("models/*.epi")), *sorted(_ROOT.glob("tests/errors/*.epi"))]
    texts = [path.read_text(encoding="utf-8") for path in paths]
    for page in sorted(_ROOT.glob("docs/*.md")):
        texts += re.findall(r"```epi\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    texts = [re.sub("#.*", "", text) for text in texts]
    # A large family is slow to write out, and has no more to show than a small one.
    return [text.encode() for text in texts if len(text) < 1500 and not re.search(r"^<|index.*\.\.\d{3}", text)]


def tables():
    texts = [
        "Sizes by age,,\n\nage,size,remarks\nchild,0.5,from the census\nadult,-2,\n",
        "sep=;\nage;size\nchild;1.234,5\nadult;2\n",
        '"child" "adult"\n"adult" 3 4\n"child" 1 2\n',
        ",1,2\n1,5,6\n2,7,8\n",
        "# b a value\nadult adult 4\nchild adult 3\nadult child 2\nchild child 1\n",
        '"","t","cases"\n"1",0,1\n"2",90,NA\n',
        "date\tcases\n2020-03-02 12:00\t1\n15 Mar 2020\t2\nTotal\t3\n",
        "date|place|cases\n13/03/20|Київ|1\n14/03/20|Львів|2\n",
    ]
    return [*(text.encode() for text in texts), texts[-1].encode("cp1251"), texts[0].encode("utf-16")]


def workbook():
    import openpyxl

    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in (["Cases"], ["date", "cases"], [date(2020, 3, 2), 1.5], [date(2020, 3, 3), "#N/A"], ["Total", True]):
        book.active.append(row)
    book.active.merge_cells("A1:B1")
    book.save(saved)
    return saved.getvalue()


def sbml_files():
    from tests.sbml import building, test_reading

    codes = tomllib.loads((_ROOT / "epidsl/diagnostics/codes/sbml.toml").read_text(encoding="utf-8"))
    texts = [it["wrong"] for it in codes.values() if it["wrong"].startswith("<")]
    for build in test_reading.MODELS:
        for level, version in ((3, 2), (2, 4)):
            builder = building.Builder(level, version)
            try:
                build(builder)
            except AttributeError:  # Level 2 has no priorities.
                continue
            texts.append(building.libsbml.writeSBMLToString(builder.document))
    return [re.sub(r">\s+<", "><", text).encode() for text in texts]
