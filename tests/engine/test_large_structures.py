"""Problems large enough to reach the fast paths, against SciPy's sparse solver.

Generated kernels, wide supernodes, nested dissection, threads and reused fronts all need thousands
of unknowns. The matrix that SciPy gets is built here from the rows.
"""

import importlib.util
import os
import threading

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu, spsolve
from threadpoolctl import threadpool_limits

import blocknorm as bn
from blocknorm.analysis import tape
from blocknorm.solution.solution import fit_of
from tests.problems import HAS_CHOLMOD, lattice

SEED = int(os.environ.get("BLOCKNORM_SEED", 0))
TOLERANCE = 1e-7  # in standard deviations, or in products of two
SAMPLES = 2  # blocks of each group whose covariances are compared
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
ORDERINGS = ["minimum_fill", "dissection"]
if importlib.util.find_spec("pymetis"):
    ORDERINGS.append("metis")


@pytest.mark.parametrize("seed", range(4))
def test_a_long_line_with_cross_ties(seed, monkeypatch):
    monkeypatch.setattr(tape, "gets_shapes", lambda stages: True)  # its fronts reuse memory
    rng, count = np.random.default_rng(seed), 8000
    ends = [np.array([np.arange(count - 1), np.arange(1, count)])]
    for _ in range(80):
        along = np.arange(rng.integers(2, 15)) * rng.integers(2, 12)
        ends.append(rng.choice(count - 200, (2, 1), replace=False) + along)
    back, fore = np.hstack(ends)
    differences = rng.normal(0, 0.05, len(back))

    height = bn.Group("height", count=count)
    neq = bn.NormalEquations(height)
    neq.observe(differences, height.at(fore), height.at(back, -1))
    neq.observe([0.0], height.at([0]))

    unit = sp.eye_array(count, format="csr")
    A = sp.vstack([unit[fore] - unit[back], unit[[0]]])
    right = spsolve((A.T @ A).tocsc(), A.T @ np.append(differences, 0))
    np.testing.assert_allclose(bn.solve(neq)[height], right, atol=1e-7)


class SparseProblem:
    """Random observations as normal equations, and beside them as one sparse design matrix.

    The states of a chain are unknowns of that matrix, and its links are Lagrange conditions.
    """

    def __init__(self, rng, *groups):
        self.rng, self.neq = rng, bn.NormalEquations(*groups)
        self.positions, self.n = {}, 0
        for group in self.neq.groups:
            own = np.arange(group.count * group.size).reshape(group.count, group.size)
            self.positions[group.name] = self.n + own
            self.n += own.size
        self.rows, self.misclosures, self.pairs = [], [], []
        for group in self.neq.groups:
            if not isinstance(group, bn.Chain):
                self.neq.constrain(group, sigma=2.0)
                self.rows.append(self.design(group, np.arange(group.count), np.eye(group.size) / 2))
                self.misclosures.append(np.zeros(group.count * group.size))

    def design(self, group, index, partial):
        m, r = len(index), partial.shape[-2]
        row, column = np.arange(m * r).reshape(m, r, 1), self.positions[group.name][index, None]
        values, row, column = (each.ravel() for each in np.broadcast_arrays(partial, row, column))
        return sp.csr_array((values, (row, column)), shape=(m * r, self.n))

    def observe(self, components, *blocks):
        """Vectors, each of which touches one block of every pair (group, indices)."""
        l = self.rng.normal(size=(len(blocks[0][1]), components))
        terms = [(g, index, self.rng.normal(size=(*l.shape, g.size))) for g, index in blocks]
        self.neq.observe(l, *(group.at(index, partial) for group, index, partial in terms))
        self.rows.append(sum(self.design(*term) for term in terms))
        self.misclosures.append(l.ravel())
        self.pairs.append(blocks[:2])

    def solve(self, N, B):
        """N X = B, under the links."""
        links = []
        for chain in (group for group in self.neq.groups if isinstance(group, bn.Chain)):
            k, unit = np.arange(chain.count - 1), np.eye(chain.size)
            links.append(self.design(chain, [0], unit) - self.design(chain.start, [0], unit))
            moved = self.design(chain, k, chain.transition)
            moved += self.design(chain.inputs, k, chain.gain)
            links.append(self.design(chain, k + 1, unit) - moved)
        if links:
            C = sp.vstack(links)
            K = sp.block_array([[N, C.T], [C, None]], format="csc")
            lu = splu(K)
        else:  # without pivoting there is far less fill
            K = N.tocsc()
            lu = splu(K, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        return lu.solve(np.vstack([B, np.zeros((K.shape[0] - self.n, B.shape[1]))]))[: self.n]

    def check(self, plans):
        """The plans take turns with two threads and with one."""
        A, l = sp.vstack(self.rows, format="csr"), np.concatenate(self.misclosures)
        samples = [(g, self.rng.integers(g.count, size=SAMPLES)) for g in self.neq.groups]
        (first, i), (second, j) = self.pairs[0]
        some = self.rng.integers(len(i), size=SAMPLES)
        samples += [(first, i[some]), (second, j[some])]
        at = np.concatenate([self.positions[g.name][index] for g, index in samples], axis=None)
        units = sp.eye_array(self.n, format="csc")[:, at].toarray()
        with threadpool_limits(1):  # SuperLU's small products only lose by threads
            X = self.solve(A.T @ A, np.column_stack([A.T @ l, units]))
        x, Q = X[:, 0], X[at, 1:]
        for k, plan in enumerate(plans):
            threads = 2 - k % 2
            print(f"plan {plan!r}, {threads} threads")  # shown if it fails
            with threadpool_limits(threads):
                solution = bn.solve(self.neq, plan, sigma0=1)
                assert solution.vpv == pytest.approx(np.sum((A @ x - l) ** 2), rel=TOLERANCE)
                for group in self.neq.groups:
                    error = solution[group].ravel() - x[self.positions[group.name].ravel()]
                    assert np.abs(error / solution.std(group).ravel()).max() < TOLERANCE
                check_covariances(solution, samples, Q)
                check_functions(solution, samples[0], Q[: SAMPLES * samples[0][0].size])
        self.check_edit(solution, samples[0], x[at], Q)

    def check_edit(self, earlier, sample, x, Q):
        """One more observation of a block, against Kalman's formula. The factor must stay."""
        (group, index), neq = sample, self.neq.copy()
        own, sigma = slice(0, group.size), Q[0, 0] ** 0.5
        neq.observe(np.ones((1, group.size)), group.at(index[:1]), sigma=sigma)
        gain = Q[own, own] @ np.linalg.inv(Q[own, own] + sigma**2 * np.eye(group.size))
        ours = bn.solve(neq, like=earlier, sigma0=1)
        error = ours[group].reshape(group.count, -1)[index[0]] - x[own] - gain @ (1 - x[own])
        assert np.abs(error).max() < TOLERANCE * sigma
        variances = np.diag(Q[own, own] - gain @ Q[own, own])
        np.testing.assert_allclose(
            ours.std(group).reshape(group.count, -1)[index[0]] ** 2, variances, TOLERANCE
        )
        old, new = (fit_of(each).inverse.direct for each in (earlier, ours))
        assert new is old or old.chains


def check_functions(solution, sample, Q):
    (group, index), unit = sample, np.eye(sample[0].size)
    found = solution.propagate(np.zeros((len(index), group.size)), group.at(index, unit))
    np.testing.assert_allclose(found.std.ravel() ** 2, Q.diagonal(), rtol=TOLERANCE)


def check_covariances(solution, samples, Q):
    """The last two samples are blocks that were observed together."""
    std, places, used = np.sqrt(np.diag(Q)), [], 0
    for group, index in samples:
        places.append(used + np.arange(len(index) * group.size).reshape(len(index), -1))
        used += places[-1].size

    def assert_close(ours, down, across):
        down, across = down[..., :, None], across[..., None, :]
        assert np.abs((ours - Q[down, across]) / std[down] / std[across]).max() < TOLERANCE

    # These come from the selected inverse, but the joint matrix from substitutions.
    for (group, index), own in zip(samples, places, strict=True):
        ours = solution.std(group).reshape(group.count, group.size)[index]
        np.testing.assert_allclose(ours, std[own], rtol=TOLERANCE)
        assert_close(solution.covariance_blocks(group)[index], own, own)
    assert_close(solution.cross_covariance(*samples[-2:]), *places[-2:])
    assert_close(solution.covariance(*samples), np.arange(used), np.arange(used))


# Each graph has about `count` points, and is given by the two ends of its edges.


def mesh(rng, count):
    """A grid with holes, and a diagonal in some cells."""
    width = rng.integers(int(count**0.5) // 2, int(count**0.5))
    grid = lattice(count // width, width)
    corner = rng.integers(grid.max() - width, size=count // 2)
    return np.hstack([grid[:, rng.random(grid.shape[1]) < 0.9], [corner, corner + width + 1]])


def volume(rng, count):
    side = round((count / 3) ** (1 / 3))
    return lattice(side, side + rng.integers(3), side + rng.integers(3))


def trees_on_a_mesh(rng, count):
    """Spurs that mostly run on, and now and then branch off anywhere."""
    core = mesh(rng, count // rng.integers(3, 20))
    point = np.arange(core.max() + 1, count)
    branches = rng.random(len(point)) < rng.uniform(0.02, 0.3)
    return np.hstack([core, [np.where(branches, rng.integers(point), point - 1), point]])


def traverses(rng, count):
    """Long lines between the junctions of a coarse mesh."""
    coarse = mesh(rng, rng.integers(20, 60))
    edges, used = [], coarse.max() + 1
    for start, end in coarse.T:
        between = used + np.arange(rng.integers(2 * count // coarse.shape[1]))
        edges.append([np.append(start, between), np.append(between, end)])
        used += len(between)
    return np.hstack(edges)


def tied_line(rng, count):
    """Stretches of one line run side by side, and are tied like the rails of a ladder."""
    edges = [lattice(count)]
    for _ in range(count // rng.integers(50, 150)):
        rungs = np.arange(rng.integers(2, 15)) * rng.integers(1, 12)
        edges.append(rng.choice(count - 160, (2, 1), replace=False) + rungs)
    return np.hstack(edges)


def band(rng, count):
    width = rng.integers(3, 25)
    start = rng.integers(count - width, size=2 * count)
    return np.hstack([lattice(count), [start, start + rng.integers(1, width + 1, len(start))]])


def hubs(rng, count):
    """Each point sees a few of the hubs, and some see their neighbour too."""
    few = rng.integers(3, 30)
    point = rng.integers(few, count, size=2 * count)
    neighbours = few + lattice(count - few)[:, rng.random(count - few - 1) < 0.3]
    return np.hstack([[point, rng.integers(few, size=len(point))], neighbours])


def islands(rng, count):
    edges, used = [], 0
    for graph in mesh, tied_line, hubs, trees_on_a_mesh:
        edges.append(used + graph(rng, max(count // 4, 400)))
        used = edges[-1].max() + 3  # which leaves two points quite alone
    return np.hstack(edges)


GRAPHS = [mesh, volume, trees_on_a_mesh, traverses, tied_line, band, hubs, islands]


def network_plans(rng):
    return rng.permutation(["auto", f"solve by {rng.choice(ORDERINGS)}"]).tolist()


@pytest.mark.parametrize("sizes", [(1,), (2, 3), (4, 5, 6, 7, 9)], ids=["1", "2-3", "4-9"])
@pytest.mark.parametrize("graph", GRAPHS)
def test_a_network(graph, sizes):
    rng = np.random.default_rng([SEED, GRAPHS.index(graph), *sizes])
    size = sizes[(SEED + GRAPHS.index(graph)) % len(sizes)]
    edges = graph(rng, rng.integers(7000, 11000) // size)
    point = bn.Group("point", count=edges.max() + 1, size=size)
    if rng.random() < 0.5:
        edges = rng.permutation(point.count)[edges]
    problem = SparseProblem(rng, point)
    problem.observe(size, (point, edges[0]), (point, edges[1]))
    problem.check(network_plans(rng))


@pytest.mark.parametrize("graph", GRAPHS)
def test_a_network_with_blocks_of_several_sizes(graph):
    rng = np.random.default_rng([SEED, GRAPHS.index(graph)])
    edges = graph(rng, rng.integers(1200, 2000))
    sizes = rng.permutation([1, 2, 3, 6])[:3]
    sort = rng.integers(len(sizes), size=edges.max() + 1)
    groups = [bn.Group(f"sort{k}", count=sum(sort == k), size=s) for k, s in enumerate(sizes)]
    index = np.zeros(len(sort), int)
    for k, group in enumerate(groups):
        index[sort == k] = np.arange(group.count)
    problem = SparseProblem(rng, *groups)
    for a, b in np.ndindex(len(sizes), len(sizes)):
        i, j = index[edges[:, (sort[edges[0]] == a) & (sort[edges[1]] == b)]]
        problem.observe(2, (groups[a], i), (groups[b], j))
    problem.check(network_plans(rng))


@pytest.mark.parametrize(
    ("graph", "count", "size"),
    [(mesh, 30000, 1), (mesh, 7000, 3), (volume, 4000, 4)],
)
def test_a_network_that_is_worth_threads(graph, count, size, monkeypatch):
    started, start = [], threading.Thread.start

    def noted_start(thread):
        started.append(thread)
        start(thread)

    monkeypatch.setattr(threading.Thread, "start", noted_start)
    rng = np.random.default_rng([SEED, count])
    edges = graph(rng, count)
    point = bn.Group("point", count=edges.max() + 1, size=size)
    problem = SparseProblem(rng, point)
    problem.observe(size, (point, edges[0]), (point, edges[1]))
    problem.check(["solve by dissection", "auto", "auto"])
    assert started or CORES == 1


def chain(rng, name, links, state, inputs):
    """Its states turn slowly, and may fade."""
    turns = np.linalg.qr(np.eye(state) + rng.normal(0, 0.1, (links, state, state)))[0]
    return bn.Chain(
        name,
        start=bn.InitialState(f"{name}_start", size=state),
        inputs=bn.Pulses(f"{name}_in", size=inputs, times=np.arange(1.0, links + 1)),
        transition=rng.choice([1, 0.95]) * turns,
        gain=np.eye(state, inputs) + rng.normal(0, 0.2, (links, state, inputs)),
    )


@pytest.mark.parametrize(
    ("state", "inputs", "second_chain"),
    [(1, 1, False), (2, 1, True), (3, 3, True), (5, 2, False), (6, 3, False), (9, 3, False)],
)
def test_chains_with_clocks_and_passes(state, inputs, second_chain):
    rng = np.random.default_rng([SEED, state, inputs, second_chain])
    links, per_link, channels = rng.integers(300, 500), rng.integers(1, 3), rng.integers(3, 11)
    epochs = (links + 1) * per_link
    # A channel follows one satellite after the other, and now and then loses an epoch.
    rises = rng.random((channels, epochs)) < rng.uniform(0.01, 0.1)
    rises[:, 0] = True
    passes = np.cumsum(rises).reshape(rises.shape) - 1
    channel, epoch = np.nonzero(rng.random(rises.shape) < rng.choice([0.8, 1]))
    blocks = [
        (chain(rng, "orbit", links, state, inputs), epoch // per_link),
        (bn.Clock(times=np.arange(epochs) / per_link), epoch),
        (bn.Ambiguity(count=rises.sum(), size=rng.integers(1, 3)), passes[channel, epoch]),
    ]
    if second_chain:
        blocks.append((chain(rng, "zenith", links, 1, 1), epoch // per_link))
    problem = SparseProblem(rng, *(group for group, _ in blocks))
    problem.observe(1, *blocks)
    problem.check(["rapid", "sweep pulse clock carry ambiguity; solve", "auto"])


@pytest.mark.parametrize("backend", ["dense", "superlu", *["cholmod"] * HAS_CHOLMOD])
def test_a_backend_takes_what_a_long_elimination_leaves(backend):
    rng = np.random.default_rng([SEED, len(backend)])
    point, camera = bn.Group("point", count=1500, size=3), bn.Group("camera", count=30, size=6)
    seen = np.repeat(np.arange(point.count), 3)
    near = (seen // 50 + rng.integers(4, size=len(seen))) % camera.count
    problem = SparseProblem(rng, point, camera)
    problem.observe(2, (point, seen), (camera, near))
    problem.check([f"eliminate point; solve {backend}"])
