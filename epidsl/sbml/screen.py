"""A first pass: libsbml gets no entity, no package that could open a file, and nothing that it misreads."""

import re
from xml.parsers import expat

from epidsl.diagnostics.collector import Fault
from epidsl.diagnostics.records import Span
from epidsl.sbml.document import OWN_NAMESPACE, Document, invalid_at, refusal_at

_DEEPEST = 300
# libsbml makes a sum a tree as deep as it is long, and walks it by recursion.
MOST_PARTS = 100_000
_MATHML = "http://www.w3.org/1998/Math/MathML"
_WHOLE, _REAL = r"\s*[+-]?\d+\s*", r"\s*[+-]?((\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?)\s*"
# libsbml reads as much of a number as fits its type, so `0,5` would be 0. The bar stands for <sep/>.
_NUMBER_OF_TYPE = {
    "real": _REAL,
    "integer": r"\s*[+-]?\d+(\.0*)?\s*",
    "rational": rf"{_WHOLE}\|{_WHOLE}",
    "e-notation": rf"{_REAL}\|{_WHOLE}",
}
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+ required")
HARMLESS = {"layout", "render", "l3v2extendedmath"}
# These say that they are not required, though a model that uses them means something else without.
_ESSENTIAL = {"fbc", "qual", "spatial", "multi", "arrays", "dyn", "distrib", "comp"}


class Screen:
    def __init__(self, document: Document) -> None:
        self._document = document
        self._depth = self._parts = 0
        self._last_closed = ""
        # The depth of the note, annotation or layout that is open, and the namespaces that may occur outside those.
        self._aside: int | None = None
        self._namespaces: set[str] = set()
        self._number: tuple[dict[str, str], list[str]] | None = None
        self._parser = expat.ParserCreate(namespace_separator=" ")
        self._parser.StartDoctypeDeclHandler = self._doctype
        self._parser.StartElementHandler = self._open
        self._parser.EndElementHandler = self._close
        self._parser.CharacterDataHandler = self._text

    def read(self, text: str) -> None:
        try:
            self._parser.Parse(text, False)
        except expat.ExpatError as error:
            cause = f"is not well-formed XML: {expat.ErrorString(error.code)}"
            raise self._unreadable(cause, "an SBML file is XML; the text of a model goes in a .epi file") from None
        try:
            self._parser.Parse("", True)
        except expat.ExpatError:
            raise self._unreadable("is cut short" if text.strip() else "is empty", "get the whole file") from None

    def _here(self) -> Span:
        return self._document.at(self._parser.CurrentLineNumber, self._parser.CurrentColumnNumber)

    def _unreadable(self, cause: str, fix: str) -> Fault:
        return Fault("E1101", self._here(), f"this file {cause}", fix)

    def _doctype(self, *_: object) -> None:
        cause = "has a DOCTYPE, which declares XML entities or names another file"
        raise self._unreadable(cause, "SBML needs none; remove it, and write out any entity")

    def _open(self, tag: str, attributes: dict[str, str]) -> None:
        self._depth += 1
        if self._depth == 1:
            self._root(tag, attributes)
        elif self._depth > _DEEPEST:
            raise self._unreadable(
                f"is nested too deeply, to more than {_DEEPEST} levels", "name the inner parts with assignment rules"
            )
        elif tag == f"{OWN_NAMESPACE} time":
            self._document.own = attributes
        elif self._aside is None:
            self._open_content(tag, attributes)

    def _open_content(self, tag: str, attributes: dict[str, str]) -> None:
        namespace, _, name = tag.rpartition(" ")
        package = _PACKAGE.fullmatch(f"{namespace} required")
        if name in ("notes", "annotation", "annotation-xml", "message") or (package and package[1] in HARMLESS):
            self._aside = self._depth
        elif namespace == _MATHML:
            self._open_mathml(name, attributes)
        elif namespace not in self._namespaces:
            what = f"<{name}> of the package '{namespace}', which the file does not declare"
            raise refusal_at(self._here(), what, "save the model as core SBML, or move this into an <annotation>")

    def _open_mathml(self, name: str, attributes: dict[str, str]) -> None:
        self._parts = 0 if name == "math" else self._parts + 1
        if self._parts > MOST_PARTS:
            raise refusal_at(self._here(), "a formula of this size", "name its parts with assignment rules")
        if name == "degree" and self._last_closed != f"{_MATHML} root":
            raise invalid_at(self._here(), "a <degree> must follow its <root/>")
        if name == "cn":
            self._number = attributes, []
        else:
            self._text("|")

    def _text(self, text: str) -> None:
        if self._number:
            self._number[1].append(text)

    def _close(self, tag: str) -> None:
        self._aside = None if self._aside == self._depth else self._aside
        self._depth -= 1
        self._last_closed = tag
        if tag == f"{_MATHML} cn" and self._number:
            (attributes, parts), self._number = self._number, None
            kind, text = attributes.get("type", "real"), "".join(parts)
            if attributes.get("base", "10") != "10" or not re.fullmatch(_NUMBER_OF_TYPE.get(kind, ""), text, re.ASCII):
                raise invalid_at(self._here(), f"'{text.strip():.40}' is not a decimal number of the type '{kind}'")

    def _root(self, tag: str, attributes: dict[str, str]) -> None:
        if (name := tag.rpartition(" ")[2]) != "sbml":
            raise self._unreadable(f"is XML but not SBML: it starts with <{name}>", "give a file that has <sbml>")
        if attributes.get("level") == "1":
            raise refusal_at(self._here(), "SBML Level 1", "save the model as Level 2 or 3")
        self._namespaces = {it.rpartition(" ")[0] for it in (tag, *attributes) if it == tag or it.endswith(" required")}
        for attribute, value in attributes.items():
            match = _PACKAGE.fullmatch(attribute)
            package = match[1] if match else attribute.removesuffix(" required")
            if package == attribute or package in HARMLESS:
                continue
            if package in _ESSENTIAL or value.strip() in ("true", "1"):
                what = f"the SBML package '{package}', which changes the mathematics"
                raise refusal_at(self._here(), what, "save the model as core SBML, flattened if it has submodels")
            message = f"what the SBML package '{package}' adds is left out"
            self._document.found.report("W1104", self._here(), message, "it does not change the mathematics")
