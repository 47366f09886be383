"""pyright can check only what has a real type, so few annotations may hold `Any`."""

import ast
import re

from support import ROOT


def test_under_a_tenth_of_the_annotations_hold_any_or_an_alias_of_it():
    texts = [path.read_text() for path in (ROOT / "jaxregen").rglob("*.py")]
    aliases = {name for text in texts for name in re.findall(r"^(\w+).* = Any$", text, re.M)}
    nodes = (node for text in texts for node in ast.walk(ast.parse(text)))
    found = (getattr(node, field, None) for node in nodes for field in ("annotation", "returns"))
    names = [set(re.findall(r"\w+", ast.unparse(each))) for each in found if each is not None]
    assert sum(not own.isdisjoint({"Any", *aliases}) for own in names) < len(names) / 10
