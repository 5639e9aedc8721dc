"""An MkDocs hook that turns TeX into MathML at build time, so that the site needs no scripts."""

import html
import re

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content, **_):
    def typeset(match):
        display = "block" if match[1] == "div" else "inline"
        return f"<{match[1]}>{convert(html.unescape(match[2]), display=display)}</{match[1]}>"

    return _FORMULA.sub(typeset, content)
