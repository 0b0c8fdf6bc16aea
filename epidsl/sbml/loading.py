"""Loads SBML text with libsbml, after a pass that refuses entities, packages that open files, and misread numbers."""

import re
from xml.parsers import expat

from epidsl.diagnostics.collector import Collector, Fault
from epidsl.diagnostics.records import Source, Span
from epidsl.sbml.document import OWN_NAMESPACE, SbmlDocument, invalid_at, libsbml, refusal_at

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
# These packages may be marked as not required, but a model that uses them changes its meaning without them.
_ESSENTIAL = {"fbc", "qual", "spatial", "multi", "arrays", "dyn", "distrib", "comp"}
_DECLARATION = re.compile(r"\s*<\?xml\s[^>]*\?>")
# libsbml's numbers for faults in annotations, SBO terms, notes and histories, none of which is mathematics.
_COSMETIC = {*range(10401, 10405), *range(10701, 10720), *range(10801, 10805), *range(99401, 99408), 10308, 10309}
# Nor is an empty list, or the order of a model's lists.
_COSMETIC |= {libsbml.EmptyListElement, libsbml.EmptyListInReaction, libsbml.EmptyListInKineticLaw}
_COSMETIC |= {libsbml.IncorrectOrderInModel}
# Files from the first years of Level 3 lack attributes of events.
_HAVE_DEFAULTS = (libsbml.AllowedAttributesOnEvent, libsbml.AllowedAttributesOnTrigger)


class Screen:
    def __init__(self, document: SbmlDocument) -> None:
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
            cause = f"is nested too deeply, to more than {_DEEPEST} levels"
            raise self._unreadable(cause, "name the inner parts with assignment rules")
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
        required = (attribute for attribute in attributes if attribute.endswith(" required"))
        self._namespaces = {qualified.rpartition(" ")[0] for qualified in (tag, *required)}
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


def read_document(source: Source, found: Collector) -> SbmlDocument:
    """Raises `ModelError`."""
    document = SbmlDocument(source, found)
    # The text is decoded already, whatever encoding it declares.
    declared = _DECLARATION.match(source.text)
    blank = re.sub(".", " ", declared[0]) if declared else ""
    text = blank + source.text[len(blank) :]
    with found.attempt():
        Screen(document).read(text)
    found.raise_if_failed()
    declaration = '<?xml version="1.0" encoding="UTF-8"?>'
    document.tree = libsbml.readSBMLFromString(declaration + text.removeprefix(" " * len(declaration)))
    for error in map(document.tree.getError, range(document.tree.getNumErrors())):
        cosmetic = error.getPackage() in HARMLESS or error.getErrorId() in _COSMETIC
        if error.getErrorId() in _HAVE_DEFAULTS and "missing" in error.getMessage():
            message = "an attribute that Level 3 requires is missing here, and is taken to be true, as in Level 2"
            document.warn(error, message, "give 'useValuesFromTriggerTime', 'initialValue' and 'persistent'")
        elif (error.isError() or error.isFatal()) and not cosmetic:
            detail = error.getMessage().strip().rpartition("\n")[2].strip()
            found.add(invalid_at(document.place(error), f"{error.getShortMessage()}. {detail}").diagnostic)
    if document.tree.getModel() is None and not found.failed:
        found.add(document.invalid(document.tree, "it has no model").diagnostic)
    found.raise_if_failed()
    return document
