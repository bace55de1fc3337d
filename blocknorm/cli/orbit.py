"""The `orbit` command."""

import contextlib
import json
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import blocknorm as bn


def orbit(
    observations: Annotated[Path, Argument(help="The receiver's RINEX 2 or 3 file.")],
    sp3: Annotated[list[Path], Option(help="GPS orbits. May be repeated.")],
    antex: Annotated[Path, Option(help="GPS antennas, as ANTEX.")],
    gravity: Annotated[Path, Option(help="A gravity field, as ICGEM.")],
    clk: Annotated[
        list[Path] | None, Option(help="GPS clocks. May be repeated. By default the SP3's.")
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
    pulse_minutes: Annotated[float, Option(help="The time between velocity pulses.")] = 6,
    pulse_sigma: Annotated[
        float | None, Option(help="In m/s. By default 1e-5 sqrt(minutes), loosened as needed.")
    ] = None,
    phase_sigma: Annotated[float, Option(help="At the zenith, in metres.")] = 0.005,
    code_sigma: Annotated[float, Option(help="At the zenith, in metres.")] = 0.5,
    degree: Annotated[int, Option(help="The highest degree of the gravity field.")] = 120,
    empirical: Annotated[bool, Option(help="Estimate five empirical accelerations.")] = True,
    plan: Annotated[str, Option(help="A preset, or a plan's text.")] = "rapid",
    max_iterations: Annotated[int, Option(help="Give up after so many.")] = 16,
    output: Annotated[Path | None, Option("--output", "-o", help="Write the orbit as SP3.")] = None,
    satellite: Annotated[str, Option(help="The satellite's identifier in that file.")] = "L01",
    equations: Annotated[
        Path | None, Option(help="Write the last normal equations, as .bneq.")
    ] = None,
    plot: Annotated[
        Path | None, Option(help="Draw differences, residuals and pulses, as .png, .pdf or .svg.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print the summary as JSON.")] = False,
) -> None:
    """Determine a low satellite's orbit from its own GPS receiver."""
    from blocknorm.orbit.checks import require_extra
    from blocknorm.orbit.result import require_identifier

    require_identifier(satellite)
    inputs = [observations, *sp3, *(clk or []), antex, gravity, reference]
    _check_outputs([output, equations, plot], inputs)
    if equations and equations.suffix != ".bneq":
        raise bn.InputError(f"--equations must end in .bneq, and {equations} does not")
    if plot:
        canvas = require_extra("matplotlib.backend_bases", "plot").FigureCanvasBase
        if plot.suffix[1:].lower() not in canvas.get_supported_filetypes():
            raise bn.InputError(f"--plot must end in .png, .pdf or .svg, and {plot} does not")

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
        plan=plan,
        max_iterations=max_iterations,
        progress=lambda message: typer.echo(message, err=True),
    )
    with contextlib.ExitStack() as stack:  # no file appears unless all were written
        if output:
            result.write_sp3(stack.enter_context(bn.files.replacing(output)), satellite=satellite)
        if equations:
            bn.save(result.equations, stack.enter_context(bn.files.replacing(equations)))
        if plot:
            result.plot().savefig(stack.enter_context(bn.files.replacing(plot)), dpi=150)
    summary = result.summary
    typer.echo(json.dumps(summary, indent=2, allow_nan=False) if as_json else _describe(summary))


def _check_outputs(outputs: list[Path | None], inputs: list[Path | None]) -> None:
    """Refuse before the work what would fail, or do harm, after it."""
    taken = {path.resolve() for path in inputs if path}
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise bn.InputError(f"cannot write {path}: it is also an input or another output")
        if not path.resolve().parent.is_dir():
            raise bn.FileError(f"cannot write {path}: its folder does not exist")
        taken.add(path.resolve())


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
    if reference := summary["reference"]:
        rows["From reference"] = f"{1e2 * reference['rms_3d']:.2f} cm 3D RMS"
        rows["  RMS in cm"] = listed(reference["rms"], ".2f", 1e2)
        rows["  mean in cm"] = listed(reference["mean"], ".2f", 1e2)
    return "\n".join(f"{label:17}{text}" for label, text in rows.items())
