"""Plans as values, and their text form."""

import pickle

import pytest

import blocknorm as bn

RAPID = bn.Plan(bn.Eliminate(bn.Clock), bn.Sweep(bn.Pulses, carry=bn.Ambiguity), bn.Solve())


def test_plans_are_values():
    assert str(RAPID) == "eliminate clock; sweep pulse carry ambiguity; solve"
    assert bn.Plan.parse("rapid") == pickle.loads(pickle.dumps(RAPID)) == RAPID
    assert len({RAPID, bn.Plan.parse(str(RAPID)), bn.Plan.parse("literal")}) == 2
    with pytest.raises(AttributeError):
        RAPID.steps = ()


@pytest.mark.parametrize("word", ["carry", "a b", "x;y", 'say "so"', "a,b", "Zürich", "\\", "a\nb"])
def test_any_name_survives_the_text_form(word):
    plan = bn.Plan(bn.Eliminate(word), bn.Sweep(word, "b", carry=[word]), bn.Solve("dense"))
    assert bn.Plan.parse(str(plan)) == plan
