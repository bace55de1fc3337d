"""What `auto` costs on the families of the benchmarks. Flops are not noisy."""

import pytest

import blocknorm as bn
from benchmarks.families import FAMILIES, ORDERED


@pytest.mark.parametrize("name", FAMILIES)
def test_auto_is_near_the_fewest_flops(name):
    """A sweep may take three times those of an ordering, which costs more to find than they do."""
    make, by_hand = FAMILIES[name]
    neq = make(0.3)
    auto, flops = bn.analyze(neq), {p: bn.analyze(neq, p).flops for p in (*by_hand, *ORDERED)}
    assert auto.flops < 3 * min(flops.values())
    for plan in (plan for plan in flops if flops[plan] > 10 * auto.flops):
        assert f"'{auto.plan}' ('auto')" in str(bn.analyze(neq, plan))


def test_a_constellation_is_cut_between_its_satellites():
    neq = FAMILIES["100 satellites"].make(0.5)
    assert bn.analyze(neq, "solve by dissection").flops < bn.analyze(neq, "rapid").flops / 20
