"""Elements, tables and the page around them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from xml.etree.ElementTree import Element, tostring

from firmware_py import __version__
from firmware_py.cli import printable
from firmware_py.cli.columns import cell

Child = Element | str

DOCTYPE = "<!doctype html>\n"
POLICY = "default-src 'none'; style-src 'unsafe-inline'"
STYLE = """
:root { color-scheme: light dark; --ink: #1c2430; --soft: #5d6877; --rule: #d9dee5; --paper: #fff;
  --panel: #f4f6f9; --seen: #1f5fa8; --alarm: #c62f3e; --marked: #ffdf8a; }
@media (prefers-color-scheme: dark) { :root { --ink: #e4e8ee; --soft: #9aa5b4; --rule: #353d49;
  --paper: #14181e; --panel: #1d232c; --seen: #6db1ff; --alarm: #ff6b78; --marked: #6b4e00; } }
body { font: 15px/1.5 system-ui, sans-serif; color: var(--ink); background: var(--paper);
  max-width: 960px; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.5rem; margin-bottom: .5rem; } h2 { font-size: 1.15rem; margin: 2rem 0 .5rem; }
h3 { font-size: 1rem; margin: 1.5rem 0 0; } p { margin: .3rem 0; }
.verdict { background: var(--panel); border-left: 4px solid var(--seen); padding: .6rem 1rem; }
.verdict p:first-child { font-size: 1.15rem; font-weight: 600; }
.note, footer { color: var(--soft); font-size: .87rem; } footer { margin-top: 2rem; }
.scroll { overflow-x: auto; } table { border-collapse: collapse; font-size: .87rem; width: 100%; }
th, td { padding: .2rem .5rem; border-bottom: 1px solid var(--rule); text-align: left;
  overflow-wrap: break-word; font-variant-numeric: tabular-nums; } th, dt { color: var(--soft); }
dl { display: grid; grid-template-columns: auto 1fr; gap: .1rem 1rem; font-size: .87rem; }
dd { margin: 0; } a { color: var(--seen); }
@media screen and (max-width: 720px) { dt { max-width: 7em; overflow-wrap: normal; }
  .scroll :is(thead, .empty) { display: none; } .scroll :is(table, tbody) { display: block; }
  .scroll tr { display: flex; flex-wrap: wrap; gap: 0 .9rem; padding: .3rem 0;
    border-bottom: 1px solid var(--rule); }
  .scroll td { padding: 0; border: 0; overflow-wrap: anywhere; }
  .scroll td:first-child { flex-basis: 100%; font-weight: 600; }
  .scroll td::before { content: attr(data-name) " "; color: var(--soft); font-weight: 400; } }
summary { cursor: pointer; color: var(--seen); }
.figures { display: flex; flex-wrap: wrap; gap: .5rem 2rem; align-items: start; margin: .6rem 0; }
svg { width: 100%; max-width: 480px; height: auto; }
svg text { fill: var(--ink) !important; font-family: system-ui, sans-serif !important; }
pre, .frames { font: 12.5px/1.4 ui-monospace, monospace; }
pre { background: var(--panel); padding: .6rem; white-space: pre-wrap; user-select: all; }
.frames { width: auto; max-width: 100%; }
.frames :is(td, th) { padding: .05rem .4rem; white-space: nowrap; }
.frames td:last-child { white-space: normal; max-width: 25ch; overflow-wrap: normal; }
.deciding { background: var(--panel); box-shadow: inset 3px 0 var(--alarm); }
mark { background: var(--marked); color: inherit; font-weight: 600; }
"""


def el(tag: str, *children: Child | Iterable[Child], **attributes: object) -> Element:
    """An underscore in an attribute's name is a dash, or nothing at its end."""
    named = {name.rstrip("_").replace("_", "-"): _text(value) for name, value in attributes.items()}
    element = Element(tag, named)
    for group in children:
        for child in [group] if isinstance(group, Element | str) else group:
            if not isinstance(child, str):
                element.append(child)
            elif len(element):
                element[-1].tail = (element[-1].tail or "") + printable(child)
            else:
                element.text = (element.text or "") + printable(child)
    return element


def table(header: Sequence[str], rows: Iterable[Iterable[object]], digits: int = 3) -> Element:
    """On a phone each row becomes a paragraph, in which each cell is named by its column."""

    def data(name: str, value: object) -> Element:
        is_empty = value is None or value == ""
        named = {"class_": "empty"} if is_empty else {"data_name": name}
        return el("td", cell(value, digits), **named)

    head = el("tr", (el("th", name) for name in header))
    body = (el("tr", map(data, header, row)) for row in rows)
    return el("div", el("table", el("thead", head), el("tbody", body)), class_="scroll")


def verdict(sentences: Iterable[str]) -> Element:
    return el("div", (el("p", sentence) for sentence in sentences), class_="verdict")


def note(text: str) -> Element:
    return el("p", text, class_="note")


def document(title: str, content: Iterable[Child]) -> str:
    style = Element("style")
    style.text = STYLE
    head = el(
        "head",
        el("meta", charset="utf-8"),
        el("meta", http_equiv="Content-Security-Policy", content=POLICY),
        el("meta", name="viewport", content="width=device-width, initial-scale=1"),
        el("title", title),
        style,
    )
    body = el("body", el("h1", title), content, el("footer", f"pird-gateway {__version__}"))
    return DOCTYPE + tostring(el("html", head, body, lang="en"), "unicode", method="html")


def _text(value: object) -> str:
    return f"{value:.1f}" if isinstance(value, float) else str(value)
