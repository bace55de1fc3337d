"""`value=` ties parameters to full values, whatever their a priori values are."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import blocknorm as bn

VALUE = np.array([[1.0, 2.0], [3.0, 5.0], [4.0, 7.0]])


def in_place(group):
    neq = bn.NormalEquations(group)
    neq.constrain(group, sigma=1, value=VALUE)
    return bn.solve(neq)


def by_selections(group):
    neq = bn.constrain(bn.NormalEquations(group), (group, [2, 0]), sigma=0, value=VALUE[[2, 0]])
    for k in 0, 1:
        selection = bn.Selection(group, index=[1], components=[k])
        neq = bn.constrain(neq, selection, sigma=1, value=VALUE[1, k])
    return bn.solve(neq)


def by_differences(group):
    neq = bn.constrain(bn.NormalEquations(group), (group, [0]), sigma=1, value=VALUE[0])
    return bn.solve(bn.constrain_relative(neq, group, sigma=1, value=np.diff(VALUE, axis=0)))


def in_a_stream(group):
    stream = bn.Stream("solve")
    chunk = stream.chunk(group)
    chunk.constrain(group, sigma=1, value=VALUE)
    stream.append(chunk)
    return stream.solution()


@pytest.mark.parametrize("apriori", [None, np.arange(6.0).reshape(3, 2) ** 2])
@pytest.mark.parametrize("solve", [in_place, by_selections, by_differences, in_a_stream])
def test_the_estimates_are_the_values(solve, apriori):
    group = bn.Group("point", count=3, size=2, apriori=apriori, local=False)
    assert_allclose(solve(group).estimate("point"), VALUE)


def test_the_states_of_a_chain():
    start = bn.Group("start", size=2, apriori=[5, 6])
    steps = bn.Group("step", count=2, size=2, apriori=0.5)
    chain = bn.Chain("walk", start=start, inputs=steps, gain=2, transition=0.5)
    assert_allclose(in_place(chain).estimate(chain), VALUE)


def test_mean_and_value_exclude_each_other():
    neq = bn.NormalEquations(group := bn.Group("g"))
    with pytest.raises(bn.InputError, match="mean or value, not both"):
        neq.constrain(group, sigma=1, mean=1, value=2)
