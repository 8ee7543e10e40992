"""Turns $...$ and $$...$$ into MathML, which browsers draw with no script."""

import html
import re

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def on_page_content(content: str, **_: object) -> str:
    return _FORMULA.sub(_rendered, content)


def _rendered(match: re.Match[str]) -> str:
    tag, latex = match[1], html.unescape(match[2]).strip()
    mathml = convert(latex, display="block" if tag == "div" else "inline")
    if unknown := re.search(r"\\[a-zA-Z]+", mathml):
        raise PluginError(f"unknown command {unknown[0]} in the formula {latex}")
    # The converter's hat is the keyboard's caret, which is too large for an accent.
    mathml = mathml.replace("<mo>&#x0005E;</mo>", '<mo stretchy="false">&#x2C6;</mo>')
    return f'<{tag} class="formula">{mathml}</{tag}>'
