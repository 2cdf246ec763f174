"""The parts of a page that opens offline. It is built as a tree, so that no text can become markup."""

import base64
from importlib.resources import files
from xml.etree.ElementTree import Element, SubElement, tostring

POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
PHONE = "(max-width: 600px)"  # as in style.css


def skeleton(title: str, heading: str) -> tuple[Element, Element]:
    """An empty page, and the element that takes its content."""
    html = Element("html", lang="en")
    head = add(html, "head")
    add(head, "meta", charset="utf-8")
    SubElement(head, "meta", {"http-equiv": "Content-Security-Policy", "content": POLICY})
    add(head, "meta", name="viewport", content="width=device-width, initial-scale=1")
    add(head, "title", title)
    add(head, "link", rel="icon", href="data:,")
    add(head, "style", files(__package__).joinpath("style.css").read_text(encoding="utf-8"))
    main = add(add(html, "body"), "main")
    add(main, "h1", heading)
    return html, main


def text(html: Element) -> str:
    return "<!doctype html>\n" + tostring(html, encoding="unicode", method="html")


def add(parent: Element, tag: str, text: str = "", kind: str = "", **attributes: str) -> Element:
    element = SubElement(parent, tag, attributes | ({"class": kind} if kind else {}))
    element.text = text
    return element


def table(parent: Element, name: str, rows: list[list[str]], kind: str = "numbers") -> None:
    if len(rows) > 1:
        whole = add(add(parent, "div", kind="table"), "table", kind=kind, id=f"{name}-table")
        for at, row in enumerate(rows):
            line = add(whole, "tr")
            for cell in row:
                add(line, "td" if at else "th", cell)


def figure(section: Element, png: bytes, narrow: bytes | None, words: str) -> None:
    """On a phone, a figure without a narrow form keeps its size, and is moved sideways."""

    def source(image: bytes) -> str:
        return "data:image/png;base64," + base64.b64encode(image).decode()

    holder = add(section, "picture") if narrow else add(section, "div", kind="wide")
    if narrow:
        add(holder, "source", media=PHONE, srcset=source(narrow))
    add(holder, "img", src=source(png), alt=words)
    if not narrow:
        add(section, "p", "Swipe the figure to see the rest.", "caption narrow")
