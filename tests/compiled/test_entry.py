"""A kernel takes what its signature says, or an exact copy of it, and refuses all else."""

import pickle
import threading

import numpy as np
import pytest

from tests.compiled import samples

A = np.arange(6.0).reshape(2, 3)
GOOD = A, np.array([1, 2], np.int32), (np.arange(3), np.arange(0)), 0.5, 7, True


@pytest.fixture(scope="module")
def mixed():
    return samples.built(samples.mixed)


def read_only(array):
    return np.frombuffer(array.tobytes(), array.dtype).reshape(array.shape)


@pytest.mark.parametrize(
    ("place", "value"),
    [
        (0, A),
        (0, np.asfortranarray(A)),
        (0, A.astype(">f8")),
        (0, A.astype("f4")),
        (0, read_only(A)),
        (0, pickle.loads(pickle.dumps(A))),
        (0, np.frombuffer(b"x" + A.tobytes(), offset=1).reshape(2, 3)),
        (1, np.array([1, 2])),
        (2, [np.arange(6, dtype="i2")[::3]]),
        (3, np.float32(0.5)),
        (4, np.int16(7)),
        (5, np.True_),
    ],
)
def test_what_means_the_same_gives_the_same(mixed, place, value):
    out = np.zeros(1)
    assert mixed(*GOOD[:place], value, *GOOD[place + 1 :], out) == (5.0, 10, True)
    assert out[0] == 5


@pytest.mark.parametrize(
    ("place", "value"),
    [
        *((place, None) for place in (0, 1, 2, 3, 4, 6)),
        (0, A[0]),
        (0, A + 0j),
        (0, "text"),
        (1, np.array([1.0, 2])),
        (1, np.array([2**40, 0])),
        (2, np.arange(3)),
        (2, (np.arange(3), None)),
        (4, 1.5),
        (4, 2**70),
        (6, np.zeros(4)[::2]),
        (6, np.zeros(1, "f4")),
        (6, read_only(np.zeros(1))),
    ],
)
def test_a_wrong_argument_is_an_error(mixed, place, value):
    arguments = [*GOOD, out := np.zeros(1)]
    arguments[place] = value
    with pytest.raises(TypeError, match=f"^{mixed.parameters[place].name} must be"):
        mixed(*arguments)
    assert not out[0]


def test_so_is_a_wrong_number_of_them(mixed):
    with pytest.raises(TypeError, match="takes 7 arguments"):
        mixed(*GOOD)


def test_python_runs_beside_a_kernel():
    flags, answered = np.zeros(2, np.int64), []
    wait_for = samples.built(samples.wait_for)
    thread = threading.Thread(target=lambda: answered.append(wait_for(flags, np.zeros(1))))
    thread.start()
    while not flags[0]:
        thread.join(0.001)
    flags[1] = 1
    thread.join()
    assert answered == [True]
