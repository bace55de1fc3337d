"""The `orbit` command."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import blocknorm as bn
from blocknorm.cli.messages import remark
from blocknorm.cli.options import AsJson, PlanText
from blocknorm.cli.outputs import check_outputs, check_plot, check_suffix, deliver


def orbit(
    observations: Annotated[Path, Argument(help="The receiver's RINEX 2 or 3 file.")],
    sp3: Annotated[list[Path], Option(metavar="<path>", help="GPS orbits. May be repeated.")],
    antex: Annotated[Path, Option(help="GPS antennas, as ANTEX.")],
    gravity: Annotated[Path, Option(help="A gravity field, as ICGEM.")],
    clk: Annotated[
        list[Path] | None,
        Option(metavar="<path>", help="GPS clocks. May be repeated. By default the SP3's."),
    ] = None,
    antenna_offset: Annotated[
        tuple[float, float, float],
        Option(metavar="R A C", help="From the centre of mass: radial, along, cross, in metres."),
    ] = (0.0, 0.0, 0.0),
    reference: Annotated[Path | None, Option(help="An SP3 orbit to compare with.")] = None,
    start: Annotated[str | None, Option(help="GPS time, as 2007-03-21T06:00.")] = None,
    hours: Annotated[float | None, Option(help="The length of the arc.")] = None,
    sampling: Annotated[float, Option(help="Seconds between epochs.")] = 30,
    mask: Annotated[float, Option(help="The lowest elevation, in degrees.")] = 5,
    dynamics: Annotated[str, Option(help="pulses, accelerations or kinematic.")] = "pulses",
    pulse_minutes: Annotated[float, Option(help="The time between pulses or accelerations.")] = 6,
    pulse_sigma: Annotated[
        float | None, Option(help="In m/s. By default 1e-5 sqrt(minutes), loosened as needed.")
    ] = None,
    phase_sigma: Annotated[float, Option(help="At the zenith, in metres.")] = 0.005,
    code_sigma: Annotated[float, Option(help="At the zenith, in metres.")] = 0.5,
    degree: Annotated[int, Option(help="The highest degree of the gravity field.")] = 120,
    empirical: Annotated[bool, Option(help="Estimate empirical accelerations.")] = True,
    pattern: Annotated[bool, Option(help="Estimate the antenna's pattern and height.")] = True,
    plan: PlanText = "rapid",
    max_iterations: Annotated[int, Option(help="Give up after so many.")] = 16,
    output: Annotated[Path | None, Option("--output", "-o", help="Write the orbit as SP3.")] = None,
    satellite: Annotated[str, Option(help="The satellite's identifier in that file.")] = "L01",
    equations: Annotated[
        Path | None, Option(help="Write the last normal equations, as .bneq.")
    ] = None,
    plot: Annotated[
        Path | None, Option(help="Draw differences, residuals and pulses, as .png, .pdf or .svg.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Determine a low satellite's orbit from its own GPS receiver."""
    from blocknorm.orbit.result import require_identifier

    require_identifier(satellite)
    inputs = [observations, *sp3, *(clk or []), antex, gravity, reference]
    check_outputs([output, equations, plot], inputs)
    check_plot(plot)
    if equations:
        check_suffix(equations, [".bneq"], packed=False)

    result = bn.orbit.determine(
        observations,
        sp3=sp3,
        clk=clk,
        antex=antex,
        gravity=gravity,
        antenna_offset=antenna_offset,
        reference=reference,
        start=start,
        hours=hours,
        sampling=sampling,
        mask=mask,
        pulse_minutes=pulse_minutes,
        pulse_sigma=pulse_sigma,
        phase_sigma=phase_sigma,
        code_sigma=code_sigma,
        degree=degree,
        empirical=empirical,
        dynamics=dynamics,
        pattern=pattern,
        plan=plan,
        max_iterations=max_iterations,
        progress=remark,
    )
    writers = {
        output: lambda path: result.write_sp3(path, satellite=satellite),
        equations: lambda path: bn.save(result.equations, path),
        plot: lambda path: result.plot().savefig(path, dpi=150),
    }
    shown = result.summary if as_json else _describe(result.summary)
    deliver(shown, {path: write for path, write in writers.items() if path})


def _describe(summary: dict[str, Any]) -> str:
    def listed(values: dict[str, Any], form: str, scale: float = 1) -> str:
        items = [(key.replace("_", " "), scale * value) for key, value in values.items() if value]
        return ", ".join(f"{key} {value:{form}}" for key, value in items) or "none"

    skipped = dict(summary["skipped"])
    systems = skipped.pop("other_constellations")
    skipped |= {f"system {letter}": count for letter, count in systems.items()}
    phase, code = summary["phase_rms"], summary["code_rms"]
    rows = {
        "Arc": f"{summary['start']} to {summary['end']}, GPS time",
        "Used": listed(summary["counts"], ","),
        "Skipped": listed(skipped, ","),
        "Rejected": listed(summary["rejected"], ","),
        "Phases kept": f"{summary['phases_kept']:.1%} of those above the mask",
        "Unflagged slips": summary["unflagged_slips"],
        "Residual RMS": f"phase {1e3 * phase:.1f} mm, code {code:.2f} m",
        "sigma0": f"{summary['sigma0']:.3f} after {summary['iterations']} iterations",
        "Seconds": listed(summary["seconds"], ".1f"),
    }
    if "missing" in summary:
        rows["Missing"] = f"{summary['missing']:,} epochs have no position"
    if reference := summary["reference"]:
        rows["From reference"] = f"{1e2 * reference['rms_3d']:.2f} cm 3D RMS"
        rows["  RMS in cm"] = listed(reference["rms"], ".2f", 1e2)
        rows["  mean in cm"] = listed(reference["mean"], ".2f", 1e2)
    return "\n".join(f"{label:17}{text}" for label, text in rows.items())
