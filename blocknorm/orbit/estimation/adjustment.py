"""The least-squares adjustment of code and phase, iterated until the orbit stands still."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import blocknorm as bn
from blocknorm.orbit.estimation.screening import Screening, group_median, screen
from blocknorm.orbit.estimation.tracking import Tracking
from blocknorm.orbit.estimation.weights import EMPIRICAL_SIGMA, observation_noise, pulse_sigmas
from blocknorm.orbit.formats.icgem import GravityField
from blocknorm.orbit.models.constellation import Constellation
from blocknorm.orbit.models.dynamics import LIGHT, Trajectory, integrate
from blocknorm.orbit.models.forces import empirical_partials, perturbations
from blocknorm.orbit.models.measurement import FLIGHT, Prediction, predict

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
        self.accelerations = np.zeros(5 if settings.empirical else 0)
        self.tags, self.epoch = np.unique(tracking.time, return_inverse=True)
        self.clock = np.zeros(len(self.tags))  # in metres
        for _ in range(2):  # the clock moves the time tag, which moves the satellite
            code, _, prediction = self._misclosures()
            self.clock[self.epoch] += group_median(code, self.epoch)

        visible = prediction.elevation >= settings.mask
        if not visible.any():
            raise bn.InputError(f"no satellite rises above the mask of {settings.mask} degrees")
        self.tracking, self.epoch = tracking.select(visible), self.epoch[visible]
        _, variance, walk = gps.clock(self.tracking.prn, self.tracking.time - FLIGHT)
        self.noise = observation_noise(
            prediction.elevation[visible],
            clock_variance=variance,
            clock_walk=walk * settings.sampling,
            phase_sigma=settings.phase_sigma,
            code_sigma=settings.code_sigma,
        )
        self.equations = bn.NormalEquations()
        self.screening = self._screen()
        self.pulse_sigma = self._weigh(np.zeros_like(trajectory.pulses))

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
            if change < _TOLERANCE:
                return iteration
            if change > _SETTLED and iteration < _SCREENINGS:
                self.screening = self._screen()
                self.pulse_sigma = self._weigh(self.trajectory.pulses)
        raise bn.ConvergenceError(
            f"the orbit does not converge: iteration {iteration} still moved it by {change:.4f} m. "
            "Check the products, or allow more iterations"
        )

    @property
    def solved_epochs(self) -> np.ndarray:
        return np.unique(self.epoch[self.screening.code])

    @property
    def _true_times(self) -> np.ndarray:
        return self.tracking.time - self.clock[self.epoch] / LIGHT

    def _misclosures(self) -> tuple[np.ndarray, np.ndarray, Prediction]:
        tracking, times, clock = self.tracking, self._true_times, self.clock[self.epoch]
        states = self.trajectory.states(times)
        model = predict(self.gps, tracking.prn, times, states, self.settings.antenna_offset)
        return tracking.code - model.code - clock, tracking.phase - model.phase - clock, model

    def _screen(self) -> Screening:
        tracking = self.tracking
        unbroken = (np.diff(tracking.prn) == 0) & (np.diff(tracking.lock) == 0)
        unbroken &= np.diff(self.epoch) == 1
        unbroken &= np.diff(tracking.time) <= max(_LONGEST_BREAK, 1.5 * self.settings.sampling)
        code, phase, _ = self._misclosures()
        screening = screen(code, phase, self.epoch, np.r_[False, unbroken], self.noise)
        if screening.phase.mean() < 0.25:
            raise bn.ConvergenceError(
                f"only {screening.phase.mean():.0%} of the phases form unbroken passes that fit "
                "the orbit: check the observations, the products and the sampling"
            )
        return screening

    def _weigh(self, pulses: np.ndarray) -> np.ndarray:
        if self.settings.pulse_sigma is None:
            return pulse_sigmas(pulses, self.trajectory.grid.spacing)
        return np.full_like(pulses, self.settings.pulse_sigma)

    def _integrate(self, forces: np.ndarray) -> None:
        old = self.trajectory
        partials = empirical_partials(old)[:, :, : len(self.accelerations)]
        table = np.dstack([forces + partials @ self.accelerations, partials])
        self.trajectory = integrate(old.grid, old.start, kicks=old.kicks, forces=table)

    def _solve(self) -> None:
        trajectory, screening, times = self.trajectory, self.screening, self._true_times
        code, phase, model = self._misclosures()
        interval = trajectory.grid.interval(times)
        partial = -np.einsum("mi,mij->mj", model.sight, trajectory.partials(times))
        solved = self.solved_epochs
        epoch = np.searchsorted(solved, self.epoch)
        passes = np.unique(screening.passes[screening.phase], return_inverse=True)[1]

        clock = bn.Clock(times=self.tags[solved])
        ambiguity, orbit = bn.Ambiguity(count=int(passes.max()) + 1), trajectory.chain()
        neq = bn.NormalEquations(clock, ambiguity, orbit, like=self.equations)
        rows = screening.phase
        neq.observe(
            phase[rows] - group_median(phase[rows], passes),
            orbit.at(interval[rows], partial[rows]),
            clock.at(epoch[rows]),
            ambiguity.at(passes),
            sigma=self.noise.phase[rows],
            name="phase",
        )
        rows = screening.code
        neq.observe(
            code[rows],
            orbit.at(interval[rows], partial[rows]),
            clock.at(epoch[rows]),
            sigma=self.noise.code[rows],
            name="code",
        )
        neq.constrain("pulse", sigma=self.pulse_sigma, mean=-trajectory.pulses)
        if self.settings.empirical:
            term = orbit.at(0, np.eye(trajectory.size)[6:])
            neq.observe(-self.accelerations, term, sigma=EMPIRICAL_SIGMA, name="empirical")

        try:
            self.equations, self.solution = neq, bn.solve(neq, self.settings.plan)
        except bn.SingularError as error:
            raise bn.InputError(
                f"{screening.code.sum()} codes and {screening.phase.sum()} phases at {len(solved)} "
                f"epochs do not determine the orbit: lower the mask of {self.settings.mask:g} "
                "degrees, lengthen the arc, or tighten the pulses"
            ) from error
        self.trajectory = trajectory.corrected(self.solution[orbit])
        self.accelerations += self.solution[orbit][0, 6:]
        self.clock[solved] += self.solution[clock]
