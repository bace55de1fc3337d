"""The `simulate` command."""

from pathlib import Path
from typing import Annotated

from typer import Option

import blocknorm as bn
from blocknorm.cli.options import AsJson, Output
from blocknorm.cli.outputs import check_equations, write_equations


def simulate(
    output: Output = Path("arc.bneq"),
    hours: Annotated[float, Option(help="The length of the arc.")] = 8,
    pulse_minutes: Annotated[float, Option(help="The time between velocity pulses.")] = 1,
    sampling: Annotated[float, Option(help="Seconds between epochs.")] = 30,
    seed: Annotated[int, Option(help="Chooses truth and noise, but not the geometry.")] = 0,
    mask: Annotated[float, Option(help="The lowest elevation, in degrees.")] = 13,
    phase_sigma: Annotated[float, Option(help="In metres.")] = 0.008,
    code_sigma: Annotated[float, Option(help="In metres.")] = 1.0,
    pulse_sigma: Annotated[float, Option(help="In m/s.")] = 1e-5,
    cycle: Annotated[
        float | None, Option(help="Make the ambiguities whole multiples of this, in metres.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Write the normal equations of a simulated GRACE-like arc."""
    check_equations(output, [])
    arc = bn.orbit.simulate(
        hours=hours,
        pulse_minutes=pulse_minutes,
        sampling=sampling,
        seed=seed,
        mask=mask,
        phase_sigma=phase_sigma,
        code_sigma=code_sigma,
        pulse_sigma=pulse_sigma,
        cycle=cycle,
    )
    write_equations(arc.equations(), output, as_json=as_json)
