"""HTML documents. They are built as trees, so a user's text can never become markup."""

import base64
import hashlib
from collections.abc import Iterable
from pathlib import Path
from xml.etree.ElementTree import Element, tostring

STATIC = Path(__file__).parent / "static"


def tag(tag_name: str, /, *children: Element | str, classes: str = "", **attributes: str) -> Element:
    element = Element(tag_name, attributes | ({"class": classes} if classes else {}))
    for child in children:
        if isinstance(child, Element):
            element.append(child)
        elif len(element):
            element[-1].tail = (element[-1].tail or "") + child
        else:
            element.text = (element.text or "") + child
    return element


def document(title: str, head: Iterable[Element], body: Iterable[Element]) -> str:
    whole_head = tag(
        "head",
        tag("meta", charset="utf-8"),
        *head,
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", f"{title} · Tieline"),
        tag("link", rel="icon", href="data:,"),
    )
    text = tostring(tag("html", whole_head, tag("body", *body), lang="en"), encoding="unicode", method="html")
    return "<!doctype html>\n" + text.encode(errors="replace").decode()  # a file's name need not be valid Unicode


def masthead(title: str, *beside: Element) -> Element:
    return tag("header", tag("span", "Tieline", classes="brand"), tag("h1", title), *beside, classes="top")


def policy_tag(*scripts: str) -> Element:
    """For a file that is opened from the disk: it may run these scripts, and load nothing."""
    digests = (base64.b64encode(hashlib.sha256(script.encode()).digest()).decode() for script in scripts)
    hashes = " ".join(f"'sha256-{digest}'" for digest in digests)
    policy = f"default-src 'none'; script-src {hashes}; style-src 'unsafe-inline'; img-src data: blob:; base-uri 'none'"
    return Element("meta", {"http-equiv": "Content-Security-Policy", "content": policy})
