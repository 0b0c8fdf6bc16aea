"""The TextMate grammar, and so the lexer that reads it, is held to the parser and to the language's tables."""

import json
import re
import tomllib
from importlib.metadata import EntryPoint
from pathlib import Path

import pytest
from lark import Token
from pygments import token

from epidsl.diagnostics.records import Source
from epidsl.distributions.table import DISTRIBUTIONS
from epidsl.model import calls
from epidsl.syntax import layout, parser
from epidsl.syntax.highlight import EpiLexer

ROOT = Path(__file__).parents[2]
EXTENSION = ROOT / "grammars" / "vscode"
CONTRIBUTES = json.loads((EXTENSION / "package.json").read_text(encoding="utf-8"))["contributes"]
KEYWORDS = {it.pattern.value for it in parser._grammar().terminals if it.pattern.value.isalpha()}

EVERY_KEYWORD = """\
model "a -> b # param"
include "seir.epi"
let ramp(x, w) = x / w
time -5..10 day discrete  # let x -> y
index a in 1..2
param k[a] = if(a > 1 and not a > 2 or a < 0, 1, 2) where a > 0
compartment S = 1 aged Uniform(0, 1) , I
var v
init I = (3) aged 2
let n = sum(k[a] for a)
observe o = n
random x ~ Beta(1, 1)
data d ~ Poisson(o)
infected I
scenario b extends c, d { k *= 1 }
at 1, 2: add 1 to S
at 3 together: add 1 to S
on I > 1 in turn where 1 { add 1 to S }
every 7 from 1 until 9 { remove k[1] from S; set v = 1 }
on (I > 1) after 2 {
  move 1 from S to I
}
noise W: I += 1
phase q in turn { S -> I @ 1 }
phase p together { set v = 2; S -> I @ 1 }
"""
KEYWORDS_AS_NAMES = """\
compartment infected, to, from, set, on, data
param at = 1,
      time = 2, until = 3,
      every
infected -> data @ at
infected + 2 to -> 2 from @ time
set: set -> <at; set> + <1 - at; on> @ 1
on|T → data @ T + until
data' = -data
include -> data @ include
observe incidence = infected, discrete = to
every until from at until until: move to from from to to
scenario extends extends scenario {
  time = 3
  include *= 2
}
every together together: add turn to together
"""


def coloured(text, kind):
    return {(at, word) for at, found, word in EpiLexer().get_tokens_unprocessed(text) if found in kind}


def parsed_as_keywords(text):
    source = Source("model", text)
    tokens = list(parser._tokens(source))
    trees = [parser._feed(source, piece.tokens, "statement") for piece in layout.statements(iter(tokens))]
    leaves = [leaf for tree in trees for leaf in tree.scan_values(lambda it: isinstance(it, Token))]
    names = {leaf.start_pos for leaf in leaves if leaf.type == "NAME"}
    return {(it.start_pos, str(it)) for it in tokens if it in KEYWORDS and it.start_pos not in names}


def listed(*scopes):
    patterns = json.loads((EXTENSION / "epi.tmLanguage.json").read_text(encoding="utf-8"))["patterns"]
    chosen = [
        it for it in patterns if {part.get("name") for part in (it, *it.get("captures", {}).values())} & {*scopes}
    ]
    lists = [words for it in chosen for words in re.findall(r"\((?:\?:)?(\w+(?:\|\w+){2,})\)", it["match"])]
    return {word for words in lists for word in words.split("|")}


def test_the_keywords_are_those_of_the_lark_grammar():
    assert listed("keyword.other.epi", "keyword.control.epi") | {"turn"} == KEYWORDS
    assert {word for _, word in coloured(EVERY_KEYWORD, token.Keyword)} == KEYWORDS


def test_the_functions_and_laws_are_those_of_the_language():
    known = {
        *calls.FUNCTIONS,
        *calls._SPECIAL,
        *(law.name for law in DISTRIBUTIONS.values()),
        "table",
        "labels",
    } - KEYWORDS
    text = "".join(f"let a = {name}(b)\n" for name in known)
    assert {word for _, word in coloured(text, token.Name.Builtin)} == {name for name in known if name.islower()}
    assert {word for _, word in coloured(text, token.Name.Class)} == {name for name in known if not name.islower()}


@pytest.mark.parametrize(
    "text",
    [
        pytest.param(EVERY_KEYWORD, id="keywords"),
        pytest.param(KEYWORDS_AS_NAMES, id="names"),
        *(pytest.param(it.read_text(encoding="utf-8"), id=it.stem) for it in sorted((ROOT / "models").glob("*.epi"))),
    ],
)
def test_a_word_is_coloured_as_a_keyword_just_where_the_parser_takes_it_for_one(text):
    assert coloured(text, token.Keyword) == parsed_as_keywords(text)
    assert "".join(word for _, _, word in EpiLexer().get_tokens_unprocessed(text)) == text


def test_a_function_or_law_is_coloured_only_where_it_is_called():
    text = "observe incidence = Gamma * incidence(x) + Gamma(mean=1, sd=1) + exp"
    assert coloured(text, token.Name.Builtin) == {(text.index("incidence("), "incidence")}
    assert coloured(text, token.Name.Class) == {(text.index("Gamma("), "Gamma")}


def test_the_entry_point_and_the_extension_name_what_exists():
    points = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["entry-points"]
    assert EntryPoint("epi", points["pygments.lexers"]["epi"], "pygments.lexers").load() is EpiLexer
    (language,), (grammar,) = CONTRIBUTES["languages"], CONTRIBUTES["grammars"]
    assert json.loads((EXTENSION / language["configuration"]).read_text(encoding="utf-8"))["comments"]
    assert json.loads((EXTENSION / grammar["path"]).read_text(encoding="utf-8"))["scopeName"] == grammar["scopeName"]


def test_the_problem_matcher_reads_what_check_prints(cli, here):
    Path("my model.epi").write_text("compartment I = 1\nI -> 0 @ gama  # a.epi:1:1: error[E0101]: no\n")
    Path("late.epi").write_text("time 5..9\ncompartment I = 1\nI -> 0 @ 1\nat 1: add 1 to I\n")
    files = [here / "my model.epi", "late.epi"]
    pattern = CONTRIBUTES["problemMatchers"][0]["pattern"]
    fields = ("file", "line", "column", "severity", "code", "message")
    outcome = cli("check", *files)
    matches = [re.match(pattern["regexp"], line) for line in (outcome.err + outcome.out).splitlines()]
    told = [it for account in json.loads(cli("check", "--json", *files).out) for it in account["diagnostics"]]
    assert {it["severity"] for it in told} == {"error", "warning"}
    assert [[match[pattern[field]] for field in fields] for match in matches if match] == [
        [str(it[field]) for field in fields] for it in told
    ]
