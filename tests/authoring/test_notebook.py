from base64 import b64decode
from xml.etree import ElementTree

import epidsl

MARKUP = "<script>alert(1)</script> & $x$"
DECAY = f"""model "{MARKUP}"
time 0..2
# </pre><b>
index a in {{"<i>", plain}}
compartment I[a] = 1000
I -> 0 @ log(2)
"""


def shown(thing):
    page = ElementTree.fromstring(thing._repr_html_())
    assert not {element.tag for element in page.iter()} & {"script", "b", "i"}
    return page


def picture(page):
    return b64decode(page.find("img").get("src").partition(",")[2])


def test_a_model_shows_its_text_diagram_and_account():
    page = shown(epidsl.parse(DECAY))
    text, account = page.findall("pre")
    assert "".join(text.itertext()) == DECAY
    assert "compartment" in [span.text for span in text]
    assert "2 compartments, 2 arrows" in account.text
    assert ElementTree.fromstring(picture(page)).find("{*}title").text == MARKUP


def test_a_model_shows_its_warnings():
    model = epidsl.parse("time 5..9\ncompartment I = 1\nI -> 0 @ 1\nat 1: add 1 to I")
    assert str(model.warnings[0]) in shown(model).findall("pre")[1].text


def test_a_model_without_a_size_or_without_arrows_shows_too():
    assert shown(epidsl.parse("param K\nindex p in 1..K\ncompartment I[p] = 1\nI -> 0 @ 1")).find("img") is not None
    assert shown(epidsl.parse("var x = 1\nx' = -x")).find("pre") is not None


def test_a_long_model_is_cut():
    page = shown(epidsl.parse("compartment I = 1\n" + "I -> 0 @ 1\n" * 499))
    assert "and 100 more lines" in "".join(page.itertext())
    assert page.find("img") is None


def test_a_result_shows_its_figures_and_plot():
    page = shown(epidsl.parse(DECAY).run("ode"))
    assert page.find("p").text.startswith(MARKUP)
    assert [[cell.text for cell in row] for row in page.find("table/tbody")] == [
        ['I["<i>"]', "1,000", "1,000", "0", "250"],
        ["I[plain]", "1,000", "1,000", "0", "250"],
    ]
    assert picture(page).startswith(b"\x89PNG")
