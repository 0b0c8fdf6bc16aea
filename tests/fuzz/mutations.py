"""Changes that keep most of a file's structure, and so reach further than changes to bytes."""

import re
from xml.dom import minidom
from xml.parsers.expat import ExpatError

_TOKEN = re.compile(rb"[\w.\x80-\xff]+|[-=]>|.", re.DOTALL)


def of_text(data, random, others, words):
    """Borrows a line from another file, or replaces a token by a word or by another token."""
    if random.random() < 0.3:
        lines = data.split(b"\n")
        place = random.randrange(len(lines))
        lines[place : place + random.randint(0, 1)] = [random.choice([*random.choice(others).split(b"\n"), b""])]
        return b"\n".join(lines)
    tokens = _TOKEN.findall(data) or [b""]
    values = [place for place, token in enumerate(tokens) if token[:1].isalnum()] or [0]
    place = random.choice(values) if random.random() < 0.8 else random.randrange(len(tokens))
    tokens[place] = random.choice(words).encode() if random.random() < 0.6 else tokens[random.choice(values)]
    return b"".join(tokens)


def of_text_or_xml(data, random, others, words):
    try:
        own, other = minidom.parseString(data), minidom.parseString(random.choice([data, random.choice(others)]))
    except (ExpatError, LookupError, ValueError):
        return of_text(data, random, others, words)
    elements, donors = own.getElementsByTagName("*"), other.getElementsByTagName("*")
    _change(random.choice(elements[1:] or elements), elements, donors, random, words)
    return own.documentElement.toxml().encode() if own.documentElement else data


def _change(element, elements, donors, random, words):
    parent, choice = element.parentNode, random.random()
    if choice < 0.35 and element.attributes:
        name = random.choice(list(element.attributes.keys()))
        like = [it.getAttribute(key) for it in elements for key in (name, "id") if it.hasAttribute(key)]
        element.setAttribute(name, random.choice(random.choice([words, like, ["true", "false"]])))
    elif choice < 0.4 and element.attributes:
        element.removeAttribute(random.choice(list(element.attributes.keys())))
    elif choice < 0.6 and element.childNodes.length == 1 and element.firstChild.nodeType == element.TEXT_NODE:
        ids = [it.getAttribute("id") for it in elements if it.hasAttribute("id")]
        element.firstChild.data = random.choice(random.choice([words, ids or words]))
    elif choice < 0.7 and not element.childNodes:
        element.tagName = random.choice([word for word in words if word.isalpha() and word.isascii()])
    elif choice < 0.8 or parent.nodeType == parent.DOCUMENT_NODE:
        parent.removeChild(element)
    else:
        kin = [it for it in donors if it.parentNode.nodeName == parent.nodeName] or donors
        parent.insertBefore(element.ownerDocument.importNode(random.choice(kin), True), element)
        if choice < 0.92:
            parent.removeChild(element)
