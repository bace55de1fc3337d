"""Written SINEX describes exactly the sites that it estimates."""

import numpy as np
import pytest

import blocknorm as bn
from tests.formats.samples import Sinex, site


def written(neq, path):
    bn.save(neq, path)
    text = path.read_text("latin-1")

    def lines(name):
        body = text.partition(f"+{name}\n")[2].partition(f"-{name}")[0]
        return [line for line in body.splitlines() if line.startswith(" ")]

    estimated = {line[14:26] for line in lines("SOLUTION/APRIORI")}
    assert {line[1:13] for line in lines("SOLUTION/EPOCHS")} == estimated
    assert sorted(line[1:8] for line in lines("SITE/ID")) == sorted(
        {each[:7] for each in estimated}
    )
    return {line[1:5]: line for line in lines("SITE/ID")}


@pytest.fixture
def network(read):
    return read(Sinex([*site("WTZR"), *site("ONSA")]).normals())


@pytest.mark.parametrize("replaced", [False, True])
def test_descriptions_follow_their_sites(network, tmp_path, replaced):
    if replaced:
        network.metadata = {}
    path, onsala = tmp_path / "b.snx", bn.Selection(labels="ONSA")
    for fewer in bn.fix(network, onsala), bn.reduce(network, onsala).equations:
        bn.save(fewer, tmp_path / "b.bneq")
        assert [*written(bn.load(tmp_path / "b.bneq"), path)] == ["WTZR"]
        assert replaced or [*fewer.metadata["sinex"]["sites"]] == ["WTZR"]
    swapped = bn.rename(network, "station", labels={"WTZR": "ONSA:B:2", "ONSA": "ONSALA60"})
    lines = written(swapped, path)
    assert "00001M001" in lines["ONSA"] and "00002M001" in lines["0001"]


def test_stations_from_no_file_get_their_lines(tmp_path):
    # On the equator at 90 degrees west, 12 m up; and at the south pole.
    positions = [[0, -6_378_149, 0], [0, 0, -6_356_752.3141]]
    stations = bn.Stations(
        labels=["WEST", "South Pole"], times=["2020-01-01"] * 2, apriori=positions
    )
    neq = bn.NormalEquations(stations)
    neq.observe(np.zeros((2, 3)), stations.at([0, 1]))
    lines = written(neq, tmp_path / "a.snx")
    assert lines["WEST"][44:] == "270  0  0.0   0  0  0.0    12.0"
    assert lines["0001"][21:43].strip() == "South Pole" and lines["0001"][56:67] == "-90  0  0.0"
