import numpy as np

import blocknorm as bn


def test_equations_print_their_groups_and_parts():
    site = bn.Stations("<site>", count=4)
    neq = bn.NormalEquations(site)
    assert str(neq).startswith("NormalEquations: 12 unknowns, 0 observations\n")
    for _ in range(2):
        neq.observe(np.zeros((5, 3)), site.at(0), name="vectors")
    neq.add_normals({(site, site): np.eye(12)}, {})
    neq.constrain(site, sigma=0, name="datum")
    assert [line.split() for line in str(neq).splitlines()[2:]] == [
        ["<site>", "station", "4", "3", "12"],
        [],
        ["Parts"],
        ["name", "role", "count", "rows"],
        ["vectors", "observations", "30", "kept"],
        ["(no", "name)", "observations", "unknown", "not", "kept"],
        ["datum", "constraint", "12", "exact"],
    ]
    assert "<td>&lt;site&gt;</td>" in neq._repr_html_()
    assert "<td>datum</td>" in neq._repr_html_()


def test_a_long_table_is_cut():
    neq = bn.NormalEquations(*(bn.Group(f"g{k}") for k in range(100)))
    assert str(neq).endswith("and 70 more")
