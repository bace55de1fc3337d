"""The text of a plan: from its characters to statements, and from groups back to words."""

from __future__ import annotations

import ast
import json
import re
from typing import Any

import numpy as np

from blocknorm.errors import InputError, PlanError
from blocknorm.plan.selection import Selection

Token = str | Selection

_QUOTED = r'"(?:[^"\\\n]|\\.)*"'
_INSIDE = rf"""{_QUOTED}|'(?:[^'\\\n]|\\.)*'|[^()'"\n]"""
_NAME = r"[A-Za-z_]\w*"
# A group's name may have brackets too, so only a keyword in them makes a selection.
_OPENING = rf"Selection\(|{_NAME}\( *(?:labels|exclude|start|end|index) *="
_SELECTION = rf"(?={_OPENING}){_NAME}\((?:{_INSIDE}|\((?:{_INSIDE})*\))*\)"
_TOKEN = re.compile(rf'(?P<selection>{_SELECTION})|"(?:[^"\\]|\\.)*"|[;\n"]|[^\s;,"]+')


def statements(text: str) -> list[list[Token]]:
    """Quoted words keep their quotes."""
    found: list[list[Token]] = [[]]
    match = _TOKEN.search(text)
    while match:
        token, end = match[0], match.end()
        if token in ";\n":
            found.append([])
        elif _starts_a_comment(token, found[-1], text[end:].partition("\n")[0]):
            end = (text + "\n").index("\n", end)
        else:
            found[-1].append(_selection(token) if match["selection"] else token)
        match = _TOKEN.search(text, end)
    return [each for each in found if each]


def _starts_a_comment(token: str, before: list[Token], rest: str) -> bool:
    """Among the names of groups, `#1` is one more, and so is a `#` with no words after it."""
    if not token.startswith("#"):
        return False
    if not {"eliminate", "sweep"} & {str(each).lower() for each in before[:2]}:
        return True
    words = rest.partition(";")[0].strip()
    return (
        not token.strip("#") and bool(words) and before[-1] not in ("eliminate", "sweep", "carry")
    )


def word(token: Token) -> Token:
    """A token that names groups, without its quotes."""
    if not isinstance(token, str) or not token.startswith('"'):
        return token
    try:
        return str(json.loads(token))
    except ValueError:
        raise PlanError(f"the quoted word {token} is malformed") from None


def written(group: Token) -> str:
    """The reverse, for a word or a selection."""
    if isinstance(group, str):
        plain = re.fullmatch(r'[^\s;,"]+', group) and group not in ("carry", "by")
        bare = plain and group.strip("#") and not re.match(_OPENING, group)
        return group if bare else json.dumps(group, ensure_ascii=False)
    names = "labels", "exclude", "start", "end", "index"
    given = {name: getattr(group, name) for name in names if getattr(group, name) is not None}
    options = [f"{name}={_literal(value)}" for name, value in given.items()]
    name, *more = group.groups or ["Selection"]
    if options and not more and re.fullmatch(_NAME, name) and group.groups != ("Selection",):
        return f"{name}({', '.join(options)})"
    return f"Selection({', '.join([*map(repr, group.groups), *options])})"


def _literal(value: Any) -> str:
    if isinstance(value, np.datetime64):
        return repr(str(value))
    if not isinstance(value, tuple):
        return repr(float(value))
    if len(value) > 2 and type(value[0]) is int:
        steps = value[0], value[-1] + (1 if value[1] > value[0] else -1), value[1] - value[0]
        if tuple(range(*steps)) == value:
            return repr(range(*steps))
    return repr(value[0] if len(value) == 1 and isinstance(value[0], str) else [*value])


def _selection(text: str) -> Selection:
    name, _, arguments = text.partition("(")
    try:
        call = ast.parse(f"f({arguments}", mode="eval").body
        assert isinstance(call, ast.Call)
        if len({each.arg for each in call.keywords}) < len(call.keywords):
            raise SyntaxError("a keyword is given twice")
        groups: list[Any] = [*map(_value, call.args)] if name == "Selection" else [name, *call.args]
        return Selection(*groups, **{str(each.arg): _value(each.value) for each in call.keywords})
    except (InputError, IndexError, SyntaxError, TypeError, ValueError, OverflowError) as error:
        raise PlanError(f"cannot read the selection {text:.200}: {error}") from None


def _value(node: ast.expr) -> Any:
    """A literal, or one of the few other things that a selection prints."""
    text = ast.unparse(node)
    if text in ("inf", "-inf"):
        return float(text)
    if isinstance(node, ast.Call) and ast.unparse(node.func) in ("range", "np.datetime64"):
        values = [*map(ast.literal_eval, node.args)]
        return range(*values) if text.startswith("range") else values[0]
    return ast.literal_eval(node)
