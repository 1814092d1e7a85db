"""A Sphinx extension that reads docstrings as `help` shows them.

Their formulas are plain text, full of bars and stars, which reStructuredText would take for markup.
"""

import re
from typing import Any


def setup(app: Any) -> None:
    app.setup_extension("sphinx.ext.autodoc")
    app.connect("autodoc-process-docstring", _convert, priority=100)  # before Napoleon


def _convert(app: Any, what: str, name: str, member: Any, options: Any, lines: list[str]) -> None:
    converted: list[str] = []
    for paragraph in "\n".join(lines).split("\n\n"):
        if paragraph.startswith("    "):
            paragraph = "\n\n".join([".. code-block:: text\n    :class: formula", paragraph])
        elif not paragraph.startswith(">>>"):
            paragraph = re.sub(r"`[^`]*`|[|*]|_\b", _escape, paragraph)
        converted += [*paragraph.split("\n"), ""]
    lines[:] = converted


def _escape(match: re.Match[str]) -> str:
    """A name in backticks becomes a link if it has a target, and any other code stays as it is."""
    text = match[0]
    if not text.startswith("`"):
        return "\\" + text
    role = f":py:obj:`{text[1:-1]}`" if re.fullmatch(r"`[\w.]+`", text) else f"`{text}`"
    # Markup must stand apart from its neighbours, and an escaped space leaves no gap.
    sides = match.string[: match.start()][-1:], match.string[match.end() :][:1]
    before, after = ("\\ " * bool(side.strip()) for side in sides)
    return before + role + after
