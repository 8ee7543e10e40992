"""Turns $...$ and $$...$$ into MathML, which browsers draw with no script."""

import html
import re

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
# A browser would stretch only one bar of a pair, and a caret is too large for a hat.
_UNSTRETCHED = {"02016": "02016", "0007C": "0007C", "0005E": "002C6"}


def on_page_content(content: str, **_: object) -> str:
    return _FORMULA.sub(_rendered, content)


def _rendered(match: re.Match[str]) -> str:
    tag, latex = match[1], html.unescape(match[2]).strip()
    mathml = convert(latex, display="block" if tag == "div" else "inline")
    if unknown := re.search(r"\\[a-zA-Z]+", mathml):
        raise PluginError(f"unknown command {unknown[0]} in the formula {latex}")
    for code, fixed in _UNSTRETCHED.items():
        mathml = mathml.replace(
            f"<mo>&#x{code};</mo>", f'<mo stretchy="false">&#x{fixed};</mo>'
        )
    return f'<{tag} class="formula">{mathml}</{tag}>'
