"""Random problems with their answers from dense NumPy, which share no code with the library."""

import importlib.util

import numpy as np
import scipy.linalg
import scipy.sparse as sp

import blocknorm as bn

HAS_CHOLMOD = importlib.util.find_spec("sksparse") is not None


class Problem:
    """Normal equations, and beside them the same rows as one dense weighted design matrix."""

    def __init__(self, *groups):
        self.neq = bn.NormalEquations(*groups)
        self.unknowns = [g for g in self.neq.groups if not isinstance(g, bn.Chain)]
        self.chains = [g for g in self.neq.groups if isinstance(g, bn.Chain)]
        sizes = [g.count * g.size for g in self.unknowns]
        self.n = sum(sizes)
        # For each group, its blocks as linear functions of all unknowns.
        rows = np.split(np.eye(self.n), np.cumsum(sizes)[:-1])
        self.basis = {
            g.name: part.reshape(g.count, g.size, self.n)
            for g, part in zip(self.unknowns, rows, strict=True)
        }
        for chain in self.chains:
            states = [self.basis[chain.start.name][0]]
            for T, B, v in zip(
                chain.transition, chain.gain, self.basis[chain.inputs.name], strict=True
            ):
                states.append(T @ states[-1] + B @ v)
            self.basis[chain.name] = np.array(states)
        self.sets = {}  # name: design, misclosure, weight
        self.conditions = {}  # name: design, mean, variances; they may be tiny or zero

    def design(self, terms, rows):
        """A term is (group, index, partial) with full shapes, or (group, design matrix)."""
        A, made = np.zeros((rows, self.n)), []
        for group, *rest in terms:
            basis = self.basis[group.name]
            if len(rest) == 2:
                A += (rest[1] @ basis[rest[0]]).reshape(A.shape)
                made.append(group.at(*rest))
            else:
                A += rest[0] @ basis.reshape(-1, self.n)
                made.append(group.design(rest[0]))
        return A, made

    def condition(self, mean, *terms, sigma=0.0):
        (A, made), name = self.design(terms, mean.size), f"condition{len(self.conditions)}"
        self.neq = bn.constrain_linear(self.neq, mean, *made, sigma=sigma, name=name)
        self.conditions[name] = A, mean.ravel(), np.broadcast_to(sigma, mean.shape).ravel() ** 2

    def observe(self, l, *terms, sigma=1.0, weight=None):
        A, made = self.design(terms, l.size)
        name = f"set{len(self.sets)}"
        if weight is None:
            self.neq.observe(l, *made, sigma=sigma, name=name)
            P = np.diag(np.broadcast_to(sigma, l.shape).ravel() ** -2.0)
        else:
            self.neq.observe(l, *made, weight=weight, name=name)
            P = scipy.linalg.block_diag(*weight)
        self.sets[name] = A, l.ravel(), P

    def constrain(self, group, sigma, mean):
        name = f"set{len(self.sets)}"
        self.neq.constrain(group, sigma=sigma, mean=mean, name=name)
        A = self.basis[group.name].reshape(-1, self.n)
        self.sets[name] = A, np.broadcast_to(mean, group.shape).ravel(), np.eye(len(A)) / sigma**2

    def normals(self):
        N = sum(A.T @ P @ A for A, _, P in self.sets.values())
        return N, sum(A.T @ P @ l for A, l, P in self.sets.values())

    def answer(self):
        """x, Q, the residuals, dof and sigma0, and the redundancy numbers of the conditions."""
        (N, b), n = self.normals(), self.n
        parts = zip((np.empty((0, n)), [], []), *self.conditions.values(), strict=True)
        C, c, S = map(np.concatenate, parts)
        K = np.block([[N, C.T], [C, -np.diag(S)]])
        scale = np.where(np.diag(N) > 0, np.diag(N), 1.0) ** -0.5
        scale = np.append(scale, (np.sum((C * scale) ** 2, axis=1) + S).clip(1e-300) ** -0.5)
        K, scale = K * scale * scale[:, None], np.outer(scale, scale)
        inverse = scale * (np.linalg.pinv(K, 1e-13, hermitian=True) if len(C) else np.linalg.inv(K))
        x, multipliers = np.split(inverse @ np.append(b, c), [n])
        v = {name: A @ x - l for name, (A, l, _) in self.sets.items()}
        dof = sum(map(len, v.values())) - n + np.count_nonzero(S)
        dof += np.linalg.matrix_rank(C[S == 0], rtol=1e-10) if (S == 0).any() else 0
        vpv = sum(v[name] @ P @ v[name] for name, (*_, P) in self.sets.items()) + S @ multipliers**2
        ends = np.cumsum([len(mean) for _, mean, _ in self.conditions.values()], dtype=int)
        v |= zip(self.conditions, np.split(S * multipliers, ends), strict=False)
        redundancy = zip(self.conditions, np.split(-S * np.diag(inverse)[n:], ends), strict=False)
        if ((S > 0) & (S < 1e-13)).any() and np.linalg.matrix_rank(C[S < 1e-13]) < sum(S < 1e-13):
            redundancy = []  # the pseudo-inverse has dropped what tight rows tell about each other
        return x, inverse[:n, :n], v, dof, np.sqrt(vpv / dof), dict(redundancy)

    def check(self, solution, tolerance=1e-8):
        """Assert that everything in a solution is right."""
        x, Q, v, dof, sigma0, redundancy = self.answer()

        def close(ours, right):
            assert np.abs(ours.ravel() - right.ravel()).max(initial=0) <= tolerance * max(
                1, np.abs(right).max(initial=0)
            )

        assert solution.dof == dof
        close(np.array(solution.sigma0), sigma0)
        for group in self.neq.groups:
            E = self.basis[group.name]
            blocks = sigma0**2 * (E.reshape(-1, self.n) @ Q).reshape(E.shape) @ E.mT
            assert solution[group].shape == solution.std(group).shape == group.shape
            close(solution[group], E @ x)
            close(solution.std(group) ** 2, np.diagonal(blocks, axis1=1, axis2=2))
            close(solution.covariance_blocks(group), blocks)
        E = np.vstack([self.basis[g.name].reshape(-1, self.n) for g in self.neq.groups[::-1]])
        close(solution.covariance(*self.neq.groups[::-1]), sigma0**2 * E @ Q @ E.T)
        for name, (A, _, P) in self.sets.items():
            Qvv = np.linalg.inv(P) - A @ Q @ A.T
            R = Qvv @ P
            close(solution.residuals(name), v[name])
            close(solution.redundancy(name), np.diag(R))
            checked = np.diag(R) > 1e-2
            right = v[name][checked] / (sigma0 * np.sqrt(np.diag(Qvv)[checked]))
            close(solution.standardized_residuals(name).ravel()[checked] / 100, right / 100)
            M = np.einsum("ij,ji->i", P, R)
            checked = 1e-2 * np.diag(P) < M
            w, bias = (P @ v[name])[checked], 4.132148 * sigma0 / np.sqrt(M[checked])
            close(
                solution.w_statistics(name).ravel()[checked] / 100,
                w / sigma0 / np.sqrt(M[checked]) / 100,
            )
            np.testing.assert_allclose(
                solution.detectable_bias(name).ravel()[checked], bias, 1e-6 + 100 * tolerance
            )
        for name, right in redundancy.items():
            close(solution.residuals(name), v[name])
            close(solution.redundancy(name), right)


TRANSITIONS = ("paper", "rotation", "zero", "tiny", "mixed")


def random_chain(rng, name, transition=None, start=None):
    links, n, p = (
        rng.integers(0, 9),
        start.size if start else rng.integers(1, 5),
        rng.integers(1, 4),
    )
    rotation = np.linalg.qr(rng.normal(size=(links, n, n)))[0]
    T = {
        "paper": None,
        "rotation": rotation,
        "zero": 0 * rotation,
        "tiny": 1e-8 * rotation,
        "mixed": rotation * rng.choice([1, 1, 0.5, 1e-8, 0], size=(links, 1, n)),
    }[transition or rng.choice(TRANSITIONS)]
    inputs = bn.Pulses(f"{name}_in", size=p, times=np.sort(rng.uniform(0, 100, links)))
    start = start or bn.InitialState(f"{name}_start", size=n)
    return bn.Chain(
        name, start=start, inputs=inputs, gain=rng.normal(size=(links, n, p)), transition=T
    )


def random_problem(rng, *, transition=None, scale=1, free=()):
    """Chains and plain groups, tied at random by every kind of observation.

    It has full rank, unless groups are named as `free` of constraints.
    """
    chains = [
        random_chain(rng, f"chain{k}", transition) for k in range(rng.integers(bool(transition), 3))
    ]
    if chains and rng.random() < 0.1:
        chains.append(random_chain(rng, "twin", transition, chains[0].start))
    plain = [
        bn.Clock(times=rng.uniform(0, 100, rng.integers(1, 12 * scale))),
        bn.Ambiguity(count=rng.integers(1, 8 * scale)),
        bn.Group(
            "site",
            size=rng.choice([2, 3, 9, 14]),
            times=rng.uniform(0, 100, rng.integers(1, 4 * scale)),
        ),
        bn.Group("global", count=rng.integers(1, 4 * scale), size=rng.integers(1, 3)),
    ]
    declared = [*chains, *plain]
    problem = Problem(*(declared[k] for k in rng.permutation(len(declared))))
    groups = [g for g in problem.neq.groups if g.count]
    for _ in range(rng.integers(1, 6)):
        m, r, terms = rng.integers(1, 15 * scale), rng.choice([1, 1, 2, 3]), []
        for k in rng.integers(len(groups), size=rng.integers(1, 5)):
            group, form = groups[k], rng.random()
            if form < 0.85:
                index = rng.integers(group.count, size=m)
                terms.append((group, index, rng.normal(size=(m, r, group.size))))
            else:
                A = rng.normal(size=(m * r, group.count * group.size))
                terms.append((group, A if form < 0.93 else sp.csr_array(A * (A > 1))))
        l = rng.normal(size=(m, r))
        if rng.random() < 0.3:
            root = rng.normal(size=(m, r, r))
            problem.observe(l, *terms, weight=root @ root.transpose(0, 2, 1) + np.eye(r))
        else:
            problem.observe(l, *terms, sigma=rng.uniform(0.5, 2, size=(m, r)))
    for group in (each for each in problem.unknowns if each.name not in free):
        problem.constrain(group, rng.uniform(0.5, 3), rng.normal(size=group.shape))
    return problem


def add_random_conditions(rng, problem, sigmas=(0.0, 0.0, 1e-9, 1.0)):
    """Fixed parameters, ties and general rows. Some repeat others, and none contradicts."""
    truth, groups = rng.normal(size=problem.n), [g for g in problem.neq.groups if g.count]
    for _ in range(rng.integers(1, 4)):
        m, simple, terms = rng.integers(1, 4), rng.random() < 0.6, []
        for k in rng.integers(len(groups), size=rng.integers(1, 3 if simple else 4)):
            group = groups[k]
            partial = rng.choice([-1, 1], (m, 1, group.size)) * rng.uniform(
                0.5, 2, (m, 1, group.size)
            )
            if simple:
                partial *= np.eye(group.size)[rng.integers(group.size, size=(m, 1))]
            terms.append((group, rng.integers(group.count, size=m), partial))
        mean, sigma = (problem.design(terms, m)[0] @ truth)[:, None], rng.choice(sigmas)
        for _ in range(1 + (sigma == 0 and rng.random() < 0.2)):
            problem.condition(mean, *terms, sigma=sigma)


class SomeBlocks:
    """A user's step: some of a group's remaining blocks, in a random order."""

    def __init__(self, name, seed):
        self.name, self.seed = name, seed

    def order(self, structure):
        rng = np.random.default_rng(self.seed)
        blocks = rng.permutation(structure.remaining(self.name))
        return [(self.name, blocks[: len(blocks) // 2])]


class NumPyBackend:
    """A user's backend."""

    def __repr__(self):
        return "NumPyBackend()"

    def factor(self, N):
        assert N.format == "csc"
        self.inverse = np.linalg.inv(N.toarray())
        return self

    def solve(self, B):
        return self.inverse @ B


def backends():
    return ["auto", "dense", "superlu", NumPyBackend(), *["cholmod"] * HAS_CHOLMOD]


def random_plan(rng, problem):
    starts = {chain.start.name for chain in problem.chains}
    left = [problem.unknowns[k] for k in rng.permutation(len(problem.unknowns))]
    # Some plans name a start; a twin's would be named twice.
    left = [g for g in left if g.name not in starts or rng.random() < 0.2]
    steps = []
    while left and rng.random() < 0.85:
        form, count = rng.random(), rng.integers(1, 3)
        if form < 0.15:
            steps.append(SomeBlocks(left[0].name, rng.integers(100)))
        elif form < 0.45:
            steps.append(bn.Eliminate(*left[:count]))
            left = left[count:]
        else:
            swept = [g for g in left if g.times is not None][:count] or left[:1]
            left = [g for g in left if g not in swept]
            count = rng.integers(0, 3)
            steps.append(bn.Sweep(*swept, carry=left[:count]))
            left = left[count:]
    choices = backends()
    return bn.Plan(*steps, bn.Solve(choices[rng.integers(len(choices))]))


def lattice(*shape):
    """The two ends of the edges of a grid."""
    point = np.arange(np.prod(shape)).reshape(shape)
    return np.hstack(
        [[np.delete(point, end, k).ravel() for end in (-1, 0)] for k in range(len(shape))]
    )


def differences(ends):
    """Differences along the edges of a graph, and a loose prior on every point."""
    rng, point = np.random.default_rng(0), bn.Group("point", count=ends.max() + 1)
    neq = bn.NormalEquations(point)
    neq.observe(rng.normal(size=ends.shape[1]), point.at(ends[0]), point.at(ends[1], -1.0))
    neq.constrain(point, sigma=10, name="prior")
    return neq
