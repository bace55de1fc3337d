import pytest

import blocknorm as bn
from blocknorm.files import read_text
from tests.orbit.editing import Rinex, keep_clocks


@pytest.fixture(scope="session")
def day(data):
    """The arguments for the whole day of GRACE-A."""
    for module in "erfa", "astropy_iers_data", "hatanaka":
        pytest.importorskip(module, reason="needs the orbit extra")
    folder = data / "grace-a"
    return {
        "observations": folder / "graa0800.07o.gz",
        "sp3": folder / "cod14193.sp3.gz",
        "clk": folder / "cod14193.clk.gz",
        "antex": folder / "igs05_1402.atx.gz",
        "gravity": folder / "ITU_GRACE16.gfc.gz",
        "reference": folder / "GRAA_07_080.sp3.gz",
        "antenna_offset": (0.413, 0, 0),
    }


@pytest.fixture(scope="session")
def short(day, tmp_path_factory):
    """The same for its first three hours, in files that are quick to read."""
    folder = tmp_path_factory.mktemp("short")
    rinex = Rinex.parse(read_text(day["observations"]))
    (folder / "short.07o").write_text(rinex.select(rinex.time < 3 * 3600).version_2())
    (folder / "short.clk").write_text(keep_clocks(read_text(day["clk"]), lambda _, t: t < 11_000))
    return day | {"observations": folder / "short.07o", "clk": folder / "short.clk"}


@pytest.fixture
def rinex(short):
    return Rinex.parse(short["observations"].read_text())


@pytest.fixture(scope="session")
def baseline(short):
    return bn.orbit.determine(**short)


@pytest.fixture
def determine(short, tmp_path):
    """Solve the short arc with other options, or with the given texts in place of its files."""

    def run(**changes):
        for name in {"observations", "sp3", "clk", "antex", "gravity"} & changes.keys():
            if isinstance(changes[name], str):
                (tmp_path / name).write_text(changes[name])
                changes[name] = tmp_path / name
        return bn.orbit.determine(**short | changes)

    return run
