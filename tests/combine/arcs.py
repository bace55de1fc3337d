"""Arcs that share stations, each in its own terms, and the joint problem that they stand for."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

import blocknorm as bn
from blocknorm.model.equations import equations_of, system_of
from blocknorm.model.system import System
from tests.problems import Problem, random_chain

SITES = np.array(["ALIC", "BRUX", "CHPI", "DARW", "EISL", "FAIR", "GRAZ"])


def close(ours, right, tolerance=1e-8):
    ours, right = np.asarray(ours), np.asarray(right)
    assert ours.size == right.size
    limit = tolerance * max(1, np.abs(right).max(initial=0))
    assert np.abs(ours.ravel() - right.ravel()).max(initial=0) <= limit


class Arc(NamedTuple):
    neq: bn.NormalEquations
    joint_names: dict  # of its local groups
    sites: np.ndarray  # its blocks among all stations
    axes: np.ndarray  # and its components
    per_metre: float


def split_problem(rng, weights, *, keep=True):
    """The arcs differ in their stations, the order of components, units and a priori values."""
    station = bn.Stations(labels=SITES, components=["x", "y", "z"], apriori=rng.normal(size=(7, 3)))
    field = bn.Group("field", count=5)
    own = [(random_chain(rng, "orbit", "rotation"), bn.Clock(count=4)) for _ in weights]
    twins = [
        (
            chain.replace(
                name=f"orbit{k}",
                start=chain.start.replace(name=f"start{k}"),
                inputs=chain.inputs.replace(name=f"inputs{k}"),
            ),
            clock.replace(name=f"clock{k}"),
        )
        for k, (chain, clock) in enumerate(own)
    ]
    joint, arcs = Problem(station, field, *(group for pair in twins for group in pair)), []
    for k, ((chain, clock), (chain2, clock2)) in enumerate(zip(own, twins, strict=True)):
        sites = rng.permutation(7)[: 7 if k == len(own) - 1 else rng.integers(1, 7)]
        axes, per_metre = rng.permutation(3), rng.choice([1.0, 1000.0])
        step = rng.normal(size=(len(sites), 3))
        mine = bn.Stations(
            labels=SITES[sites],
            components=np.array(station.components)[axes],
            apriori=(station.apriori[sites] + step)[:, axes] * per_metre,
            units="m" if per_metre == 1 else "mm",
        )
        neq, m, sigma = bn.NormalEquations(clock, mine, chain, field), 70, weights[k] ** -0.5
        l, at = rng.normal(size=(m, 1)), np.arange(m) % len(sites)
        state, epoch = rng.integers(chain.count, size=m), np.arange(m) % 4
        A, B = rng.normal(size=(m, 1, 3)), rng.normal(size=(m, 1, chain.size))
        F, ones = rng.normal(size=(m, 5)), np.ones((m, 1, 1))
        terms = (station, sites[at], A), (chain2, state, B), (clock2, epoch, ones), (field, F)
        joint.observe(l, *terms, sigma=sigma)
        terms = mine.at(at, A[:, :, axes] / per_metre), chain.at(state, B), clock.at(epoch)
        l = l - np.einsum("mrc,mc->mr", A, step[at])
        neq.observe(l, *terms, field.design(F), name=f"arc{k}", keep=keep)
        for ours, theirs in ((chain.start, chain2.start), (chain.inputs, chain2.inputs)):
            mean = rng.normal(size=ours.shape)
            joint.constrain(theirs, sigma, mean)
            neq.constrain(ours, sigma=1.0, mean=mean)
        pairs = (chain, chain2), (chain.start, chain2.start), (chain.inputs, chain2.inputs)
        names = {a.name: b.name for a, b in (*pairs, (clock, clock2), (field, field))}
        arcs.append(Arc(neq, names, sites, axes, per_metre))
    return joint, arcs


def check_arc(solution, arc, k, joint):
    """Assert that a solution over one arc's groups is the joint one, from dense NumPy."""
    N, b = joint.normals()
    Q = np.linalg.inv(N)
    x = Q @ b
    dof = sum(len(l) for _, l, _ in joint.sets.values()) - joint.n
    vpv = sum((A @ x - l) @ P @ (A @ x - l) for A, l, P in joint.sets.values())
    assert solution.dof == dof
    close(solution.sigma0**2, vpv / dof)

    def own(values):
        return values[arc.sites][:, arc.axes] * arc.per_metre

    bases = {name: joint.basis[twin].reshape(-1, joint.n) for name, twin in arc.joint_names.items()}
    for name, E in bases.items():
        close(solution[name], E @ x)
    E = bases["station"] = own(joint.basis["station"]).reshape(-1, joint.n)
    close(solution.estimate("station"), own(joint.neq.group("station").apriori).ravel() + E @ x)
    for name, E in bases.items():
        close(solution.std(name) ** 2, vpv / dof * np.diag(E @ Q @ E.T))
    E = np.vstack([*bases.values()])
    close(solution.cofactor(*bases), E @ Q @ E.T)
    return joint.sets[f"set{3 * k}"], x, Q


def without_rows(neq):
    """The same sums, as they would come from a file of normal equations."""
    system = system_of(neq)
    parts = [replace(each, rows=None) for each in system.contributions]
    return equations_of(System.of(system.layout, parts))


def check_normals(neq, sets):
    """Assert N, b, l'Pl and the count of equations made of these (A, l, P)."""
    N, b = neq.to_scipy()
    close(N.toarray(), sum(A.T @ P @ A for A, _, P in sets.values()))
    close(b, sum(A.T @ P @ l for A, l, P in sets.values()))
    close(neq.lpl, sum(l @ P @ l for _, l, P in sets.values()))
    assert neq.count == sum(len(l) for _, l, _ in sets.values())


def check_problem(neq, sets, folder):
    """Assert that equations, saved and loaded, are the problem made of these (A, l, P)."""
    bn.save(neq, folder / "checked.bneq")  # loading checks what the kernels rely on
    neq = bn.load(folder / "checked.bneq")
    check_normals(neq, sets)
    problem = Problem(*neq.groups)
    problem.sets = sets
    solution = bn.solve(neq)
    if all(each.rows is not None for each in system_of(neq).contributions):
        problem.check(solution)
    else:
        close(solution.columns()["correction"], np.linalg.solve(*problem.normals()))
