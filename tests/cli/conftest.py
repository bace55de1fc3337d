import json
import shlex
import sys
from typing import NamedTuple

import numpy as np
import pytest

import blocknorm as bn
from blocknorm.cli import main


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line in a folder of its own."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["blocknorm", *shlex.split(line)])
        with pytest.raises(SystemExit) as end:
            main()
        return Outcome(end.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture
def arc(tmp_path):
    """A short simulated arc, saved as arc.bneq."""
    neq = bn.orbit.simulate(hours=1, pulse_minutes=5).equations()
    bn.save(neq, tmp_path / "arc.bneq")
    return neq


@pytest.fixture
def days(tmp_path):
    """Three systems with their own clocks and the same heights, saved as 0.bneq and so on."""
    random, systems = np.random.default_rng(0), []
    for k in range(3):
        clock, height = bn.Clock(count=4), bn.Group("height", labels=["A", "B"])
        neq = bn.NormalEquations(clock, height)
        terms = clock.at(np.arange(20) % 4), height.design(random.normal(size=(20, 2)))
        neq.observe(random.normal(size=20), *terms)
        bn.save(neq, tmp_path / f"{k}.bneq")
        systems.append(neq)
    return systems
