"""The least-squares adjustment of code and phase, iterated until the orbit stands still."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import blocknorm as bn
from blocknorm.orbit.estimation.antenna_offsets import AntennaOffsets
from blocknorm.orbit.estimation.antenna_pattern import design, fit_pattern
from blocknorm.orbit.estimation.clock_errors import ClockErrors
from blocknorm.orbit.estimation.screening import Screening, group_median, screen
from blocknorm.orbit.estimation.tracking import Tracking
from blocknorm.orbit.estimation.weights import (
    EMPIRICAL_SIGMA,
    POOR_FIT,
    cross_track_sigma,
    observation_noise,
    pulse_sigmas,
)
from blocknorm.orbit.formats.icgem import GravityField
from blocknorm.orbit.models.constellation import Constellation
from blocknorm.orbit.models.dynamics import LIGHT, Trajectory, integrate
from blocknorm.orbit.models.forces import empirical_partials, perturbations
from blocknorm.orbit.models.measurement import FLIGHT, Prediction, predict

Misclosures = tuple[np.ndarray, np.ndarray, Prediction]  # of code and phase, and their model
_TOLERANCE = 1e-3  # metres
# Screening and weights freeze once the orbit moves by less than this, or after so many rounds.
# Otherwise a borderline phase could go in and out for ever.
_SETTLED, _SCREENINGS = 0.01, 8
_STALE_FORCES = 0.5  # metres; a smaller move changes the tabulated forces by about 1e-10 m/s²
_LONGEST_BREAK = 120.0  # seconds without data over which a slip can still be seen


@dataclass(frozen=True)
class Settings:
    plan: str | bn.Plan
    antenna_offset: np.ndarray
    sampling: float
    mask: float
    phase_sigma: float
    code_sigma: float
    pulse_sigma: float | None
    empirical: bool
    pattern: bool
    max_iterations: int


class Adjustment:
    """The current orbit, force parameters and receiver clock, and the steps that improve them."""

    def __init__(
        self,
        tracking: Tracking,
        trajectory: Trajectory,
        gps: Constellation,
        field: GravityField,
        settings: Settings,
    ) -> None:
        self.tracking, self.trajectory = tracking, trajectory
        self.gps, self.field, self.settings = gps, field, settings
        self.empirical = np.zeros(5 if settings.empirical else 0)
        self.push = 0.0  # a steady acceleration across the track, as by sunlight
        self.antenna, self.pattern = AntennaOffsets(phase=False, code=False), np.empty(0)
        self.tags, self.epoch = np.unique(tracking.time, return_inverse=True)
        self.clock = np.zeros(len(self.tags))  # in metres
        for _ in range(2):  # the clock moves the time tag, which moves the satellite
            code, _, prediction = self.misclosures()
            self.clock[self.epoch] += group_median(code, self.epoch)

        visible = prediction.elevation >= settings.mask
        if not visible.any():
            raise bn.InputError(f"no satellite rises above the mask of {settings.mask} degrees")
        self.tracking, self.epoch = tracking.select(visible), self.epoch[visible]
        prn, times = self.tracking.prn, self.tracking.time
        clocks = gps.clock(prn, times - FLIGHT)
        self.clock_errors = ClockErrors.of(prn, times, clocks, settings.sampling)
        # Only with dense clocks do the phases outweigh a bias of the code.
        coarse = len(self.clock_errors.times) > 0
        self.antenna = AntennaOffsets(phase=settings.pattern, code=settings.pattern or coarse)
        self.noise = observation_noise(
            prediction.elevation[visible],
            clocks,
            self.clock_errors.remainder,
            sampling=settings.sampling,
            phase_sigma=settings.phase_sigma,
            code_sigma=settings.code_sigma,
        )
        self.equations = bn.NormalEquations()
        self.screening = self.screen()
        self.pulse_sigma = self._weigh(np.zeros_like(trajectory.changes))

    def converge(self, report: Callable[[str], None]) -> int:
        """Iterate, and return how often."""
        change, times = np.inf, self.trajectory.grid.force_times
        for iteration in range(1, self.settings.max_iterations + 1):
            if change > _STALE_FORCES:
                forces = perturbations(self.trajectory, times, self.gps.earth, self.field)
            before = self.trajectory.nodes[..., :3, 0]
            self._integrate(forces)
            self._solve()
            change = np.linalg.norm(self.trajectory.nodes[..., :3, 0] - before, axis=-1).max()
            report(f"iteration {iteration}: the orbit moved by up to {change:.4f} m")
            if self.settings.pattern and not self.pattern.size and self.solution.sigma0 < POOR_FIT:
                used, residuals = self.screening.phase, self.solution.residuals("phase")
                self.pattern = fit_pattern(
                    self._directions[used], residuals, self.noise.white_phase[used]
                )
            elif change < _TOLERANCE:
                return iteration
            if change > _SETTLED and iteration < _SCREENINGS:
                self.screening = self.screen()
                self.pulse_sigma = self._weigh(self.trajectory.changes)
        raise bn.ConvergenceError(
            f"the orbit does not converge: iteration {iteration} still moved it by {change:.4f} m. "
            "Check the products, or allow more iterations"
        )

    @property
    def solved_epochs(self) -> np.ndarray:
        return np.unique(self.epoch[self.screening.code])

    @property
    def phase_residuals(self) -> np.ndarray:
        return self.clock_errors.phase_residuals(self.solution, self.screening.phase)

    @property
    def _true_times(self) -> np.ndarray:
        return self.tracking.time - self.clock[self.epoch] / LIGHT

    def misclosures(self) -> Misclosures:
        tracking, times, clock = self.tracking, self._true_times, self.clock[self.epoch]
        states = self.trajectory.states(times)
        offset = self.settings.antenna_offset + self.antenna.phase
        model = predict(self.gps, tracking.prn, times, states, offset)
        phase = model.phase + (design(model.direction) @ self.pattern if self.pattern.size else 0)
        code = model.code - model.direction @ self.antenna.code
        return tracking.code - code - clock, tracking.phase - phase - clock, model

    def screen(self, explained: np.ndarray | float = 0.0) -> Screening:
        """`explained` is the part of each misclosure that a better orbit takes up."""
        tracking = self.tracking
        unbroken = (np.diff(tracking.prn) == 0) & (np.diff(tracking.lock) == 0)
        unbroken &= np.diff(self.epoch) == 1
        unbroken &= np.diff(tracking.time) <= max(_LONGEST_BREAK, 1.5 * self.settings.sampling)
        code, phase, _ = self.misclosures()
        screening = screen(
            code - explained, phase - explained, self.epoch, np.r_[False, unbroken], self.noise
        )
        if screening.phase.mean() < 0.25:
            raise bn.ConvergenceError(
                f"only {screening.phase.mean():.0%} of the phases form unbroken passes that fit "
                "the orbit: check the observations, the products and the sampling"
            )
        return screening

    def _weigh(self, pulses: np.ndarray) -> np.ndarray:
        spacing = self.trajectory.grid.spacing
        if self.settings.pulse_sigma is None:
            return pulse_sigmas(pulses - [0, 0, self.push * spacing], spacing)
        return np.full_like(pulses, self.settings.pulse_sigma)

    def _integrate(self, forces: np.ndarray) -> None:
        old = self.trajectory
        partials = empirical_partials(old)[:, :, : len(self.empirical)]
        table = np.dstack([forces + partials @ self.empirical, partials])
        self.trajectory = integrate(
            old.grid, old.start, kicks=old.kicks, accelerations=old.accelerations, forces=table
        )

    def observed(
        self,
        misclosures: Misclosures,
        epochs: np.ndarray,
        groups: list[bn.Group],
        terms: Callable[[np.ndarray, bool], list[bn.Term]],
    ) -> bn.NormalEquations:
        """Code and phase at the epochs under a mask.

        `terms` gives those on `groups`, for some rows and whether they are the code's.
        """
        (code, phase, _), screening = misclosures, self.screening
        epoch, rows = (np.cumsum(epochs) - 1)[self.epoch], screening.phase & epochs[self.epoch]
        passes = np.unique(screening.passes[rows], return_inverse=True)[1]
        clock, ambiguity = (
            bn.Clock(times=self.tags[epochs]),
            bn.Ambiguity(count=int(passes.max()) + 1),
        )
        errors, gps_clock = self.clock_errors, self.clock_errors.groups()
        neq = bn.NormalEquations(*gps_clock, clock, ambiguity, *groups, like=self.equations)
        neq.observe(
            phase[rows] - group_median(phase[rows], passes),
            *terms(rows, False),
            *(each.design(errors.design[rows]) for each in gps_clock),
            clock.at(epoch[rows]),
            ambiguity.at(passes),
            sigma=self.noise.white_phase[rows],
            name="phase",
        )
        rows = screening.code & epochs[self.epoch]
        neq.observe(
            code[rows],
            *terms(rows, True),
            *(each.design(errors.design[rows]) for each in gps_clock),
            clock.at(epoch[rows]),
            sigma=self.noise.white_code[rows],
            name="code",
        )
        return errors.constrained(neq)

    def _solve(self) -> None:
        trajectory, screening, times = self.trajectory, self.screening, self._true_times
        misclosures, interval, solved = (
            self.misclosures(),
            trajectory.grid.interval(times),
            self.solved_epochs,
        )
        partial = -np.einsum("mi,mij->mj", misclosures[2].sight, trajectory.partials(times))
        self._directions, orbit = misclosures[2].direction, trajectory.chain()
        push = [bn.Group("push", local=True)] if self.settings.empirical else []

        def terms(rows: np.ndarray, code: bool) -> list[bn.Term]:
            offsets = self.antenna.terms(self._directions[rows], code=code)
            return [orbit.at(interval[rows], partial[rows]), *offsets]

        epochs = np.isin(np.arange(len(self.tags)), solved)
        neq = self.observed(misclosures, epochs, [orbit, *self.antenna.groups, *push], terms)
        neq = trajectory.constrained(neq, self.pulse_sigma, *push)
        self.antenna.constrain(neq)
        if push:
            neq.constrain("push", sigma=cross_track_sigma(self.push))
            term = orbit.at(0, np.eye(trajectory.size)[6:11])
            neq = bn.constrain_linear(
                neq, -self.empirical, term, sigma=EMPIRICAL_SIGMA, name="empirical"
            )

        try:
            self.equations, self.solution = neq, bn.solve(neq, self.settings.plan)
        except bn.SingularError as error:
            raise bn.InputError(
                f"{screening.code.sum()} codes and {screening.phase.sum()} phases at {len(solved)} "
                f"epochs do not determine the orbit: lower the mask of {self.settings.mask:g} "
                "degrees, lengthen the arc, or tighten the pulses"
            ) from error
        self.trajectory = trajectory.corrected(self.solution[orbit])
        self.empirical += self.solution[orbit][0, 6 : 6 + len(self.empirical)]
        self.clock[solved] += self.solution["clock"]
        self.antenna.correct(self.solution)
        self.push = self.solution["push"].item() if push else 0.0
