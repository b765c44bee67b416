"""Any text as LaTeX that pdfLaTeX compiles with no package, and that loses no character."""

import functools
import itertools
import re
import tomllib
import unicodedata
from importlib import resources

from causaldose.errors import warn
from causaldose.render.safe import for_terminal


def for_latex(text: str) -> str:
    """The text, inert. A script that needs a font of its own is shown by its code points."""
    text = unicodedata.normalize("NFC", for_terminal(text))
    text = re.sub(r"(?<![^\s(])-(?=\d|\N{INFINITY})", "\N{MINUS SIGN}", text)
    # An accent that Unicode could not join to its letter stays with it.
    letters = re.findall(r".[\u0300-\u036f]*", text)
    pieces = []
    for is_unknown, group in itertools.groupby(letters, lambda x: _command(x) is None):
        run = list(group)
        pieces += [_code_points("".join(run))] if is_unknown else [_command(x) or "" for x in run]
    return re.sub("-(?=-)", "-{}", "".join(pieces))  # hyphens would join into a dash


@functools.cache
def _command(letter: str) -> str | None:
    """The LaTeX of one character and its accents, or None if there is none."""
    characters, marks = _tables()
    if letter in characters:
        return characters[letter]
    if letter.isascii():
        return letter
    if len(parts := unicodedata.normalize("NFD", letter)) > 1:
        base, accent = _command(parts[:-1]), marks.get(parts[-1])
        return accent.replace("#1", base) if base and accent else None
    # Such as a subscript, a ligature, or the micro sign, which stands for the Greek letter.
    plainer = unicodedata.normalize("NFKC", letter)
    if plainer == letter or None in map(_command, plainer):
        return None
    tag = unicodedata.decomposition(letter).partition(" ")[0]
    return marks.get(tag, "#1").replace("#1", for_latex(plainer))


def _code_points(text: str) -> str:
    """The text itself in a document that says it has the font, and else its code points."""
    warn(
        f"pdfLaTeX has no font for {text!r}, so the table shows its Unicode code points. Rename "
        r"it, or if your document can set that script, put \newcommand{\keepscripts}{} in the "
        "preamble."
    )
    points = " ".join(f"U+{ord(x):04X}" for x in text)
    own = text.translate(str.maketrans(_tables()[0]))  # an unknown accent may sit on a "%"
    return rf"\ifdefined\keepscripts{{{own}}}\else{{[{points}]}}\fi{{}}"


@functools.cache
def _tables() -> tuple[dict[str, str], dict[str, str]]:
    tables = tomllib.loads(resources.files(__package__).joinpath("latex.toml").read_text("utf-8"))
    return tables["characters"], tables["marks"]
