"""A MkDocs hook that turns `$...$` and `$$...$$` into MathML, which browsers draw unaided."""

import html
import re

from latex2mathml.converter import convert

# How pymdownx.arithmatex marks a formula.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content, **_):
    return FORMULA.sub(_as_mathml, content)


def _as_mathml(formula):
    tag, latex = formula[1], html.unescape(formula[2])
    mathml = convert(latex, display="block" if tag == "div" else "inline")
    # Browsers would put an operator's spacing around the sign for a transpose.
    mathml = mathml.replace("<mo>&#x022A4;</mo>", '<mi mathvariant="normal">T</mi>')
    return f'<{tag} class="formula">{mathml}</{tag}>'
