"""Plans as values, their text form, and the presets."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from blocknorm.arguments.words import find
from blocknorm.errors import InputTypeError, PlanError
from blocknorm.plan.selection import Selection
from blocknorm.plan.steps import DIRECTIONS, ORDERINGS, Eliminate, Solve, Step, Sweep, describe
from blocknorm.plan.text import Token, statements, word

PRESETS = {
    "rapid": "eliminate clock; sweep pulse carry ambiguity; solve",
    "literal": "eliminate clock ambiguity; sweep pulse; solve",
    "conventional": "eliminate clock; solve dense",
    "cholmod": "solve cholmod",
    "superlu": "solve superlu",
    "cholmod_sparse": "solve cholmod sparse",
    "superlu_sparse": "solve superlu sparse",
}
_PARTS = PRESETS | {"auto": "solve"}  # one that is not the last part goes without its solve

AnyStep = Eliminate | Sweep | Solve | Step


@dataclass(frozen=True, init=False, repr=False)
class Plan:
    """An order in which to eliminate the parameters.

    A plan names groups by words and holds no data, so one plan serves every arc. Every valid plan
    gives the same solution up to rounding; plans differ in their cost. They are immutable and
    comparable, and `a + b` has the steps of both in turn. If a plan has no step and no backend of
    your own, `Plan.parse(str(plan))` is the plan again.

    Parameters
    ----------
    *steps : Eliminate or Sweep or Solve or Step
        The steps, in the order in which they run. A `Solve` can only come last.

    Attributes
    ----------
    steps : tuple
        The steps as they were given.

    Raises
    ------
    PlanError
        If an argument is not a step, or a step follows a `Solve`.
    """

    steps: tuple[AnyStep, ...]

    def __init__(self, *steps: AnyStep) -> None:
        for number, step in enumerate(steps, 1):
            if isinstance(step, type) or not isinstance(step, (Eliminate, Sweep, Solve, Step)):
                hint = (
                    "Plan.parse reads text" if isinstance(step, str) else "it has no order method"
                )
                raise PlanError(f"step {number}, {step!r}, is not a step: {hint}")
            if isinstance(step, Solve) and number < len(steps):
                raise PlanError(f"step {number}, '{step}', leaves nothing for the steps after it")
        object.__setattr__(self, "steps", steps)

    def __str__(self) -> str:
        return "; ".join(map(describe, self.steps))

    def __repr__(self) -> str:
        return f"Plan({', '.join(map(repr, self.steps))})"

    def __add__(self, other: Plan) -> Plan:
        if not isinstance(other, Plan):
            return NotImplemented
        return Plan(*self.steps, *other.steps)

    @classmethod
    def parse(cls, text: str) -> Plan:
        """Make a plan from its text or from the name of a preset.

        Parameters
        ----------
        text : str
            One of the presets `rapid`, `literal`, `conventional`, `cholmod`, `superlu`,
            `cholmod_sparse` and `superlu_sparse`, or steps separated by semicolons or line breaks.
            A step reads `eliminate GROUPS`, `sweep GROUPS carry GROUPS` or `solve BACKEND sparse`,
            where the `carry` part, the backend and `sparse` may be left out. `eliminate` and
            `solve` may end with `by ORDERING`, and `backward` or `inward` may stand before `sweep`.
            A preset may stand for steps too. A group may be narrowed by the keywords of
            `Selection`, as in `pulse(end=3600)`, and `# ` starts a comment. A name with spaces,
            commas or semicolons goes in double quotes. Only the names of groups depend on the case
            of letters. But after `eliminate` or `sweep` in lower case, a word such as `CARRY` is
            such a name.

        Returns
        -------
        Plan
            The plan. Its words are not checked until it meets equations.

        Raises
        ------
        PlanError
            If the text cannot be read, or is `auto`, which depends on the equations.
        InputError
            If `text` is not a string.
        """
        if not isinstance(text, str):
            raise InputTypeError(f"expected a Plan, a preset's name or a plan's text, not {text!r}")
        found = statements(text)
        if _is_auto(found):
            raise PlanError("'auto' depends on the equations: analyze(neq).plan is its choice")
        steps: list[AnyStep] = []
        for tokens in found:
            preset = find(tokens[0], _PARTS) if len(tokens) == 1 else None
            own = [*map(_step, statements(_PARTS[preset]) if preset else [tokens])]
            steps += own[:-1] if preset and tokens is not found[-1] else own
        return cls(*steps)


def as_plan(plan: Plan | str) -> Plan | None:
    """The plan meant by an argument; None for `auto`."""
    if isinstance(plan, Plan):
        return plan
    return _meant(plan) if isinstance(plan, str) else Plan.parse(plan)


@lru_cache(64)
def _meant(text: str) -> Plan | None:
    return None if _is_auto(statements(text)) else Plan.parse(text)


def _is_auto(found: list[list[Token]]) -> bool:
    return len(found) == len(found[0] if found else ()) == 1 and bool(find(found[0][0], ["auto"]))


def _spelt(tokens: list[Token]) -> list[Token]:
    """A step with our own words in lower case, and the names of groups as they are."""
    verb, *rest = tokens
    if verb in ("eliminate", "sweep"):  # as plans are stored, where CARRY can only be a group
        return tokens
    verb, lower = str(verb).lower(), [str(token).lower() for token in rest]
    if verb == "solve":
        return [verb, *lower]
    if verb == "eliminate" and lower[-2:-1] == ["by"] and lower[-1] in ORDERINGS:
        rest[-2:] = lower[-2:]
    return [verb, *(find(token, ["carry"]) or token for token in rest)]


def _step(tokens: list[Token]) -> AnyStep:
    if len(tokens) == 1 and isinstance(tokens[0], Selection):
        return tokens[0]
    direction = find(tokens[0], DIRECTIONS) if len(tokens) > 1 else None
    verb, *rest = _spelt(tokens[1:] if direction else tokens)
    words: list[Any] = [*map(word, rest)]
    ordering = "auto"
    # A group may be named `by` too, so that word counts only before the name of an ordering.
    if verb != "sweep" and rest[-2:-1] == ["by"] and (rest[-1] in ORDERINGS or verb == "solve"):
        *words, _, ordering = words
    if verb == "sweep" and rest.count("carry") <= 1 and rest[-1:] != ["carry"]:
        split = rest.index("carry") if "carry" in rest else len(rest)
        return Sweep(*words[:split], carry=words[split + 1 :], direction=direction or "forward")
    if verb == "eliminate" and "carry" not in rest and not direction:
        return Eliminate(*words, ordering=ordering)
    if verb == "solve" and words[1:] in ([], ["sparse"]) and not direction:
        return Solve(*words[:1], ordering=ordering, sparse=len(words) > 1)
    raise PlanError(
        f"cannot read '{' '.join(map(str, tokens))}': a plan is a preset (auto, "
        f"{', '.join(PRESETS)}) or steps like 'eliminate GROUPS; sweep GROUPS carry GROUPS; "
        "solve BACKEND'"
    )
