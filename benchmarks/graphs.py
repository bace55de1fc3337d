"""Bundle adjustment and pose graphs, read and linearised about their files' own values."""

from __future__ import annotations

import gzip
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation


def bundle(path: Path) -> tuple[np.ndarray, ...]:
    """From a BAL file: each image point's camera, point, misclosure and two partials."""
    numbers = np.array(gzip.decompress(path.read_bytes()).split(), float)
    cameras, _, count = numbers[:3].astype(int)
    table, values = numbers[3 : 3 + 4 * count].reshape(-1, 4), numbers[3 + 4 * count :]
    camera, point = table[:, :2].T.astype(np.int64)
    poses, places = values[: 9 * cameras].reshape(-1, 9), values[9 * cameras :].reshape(-1, 3)

    def residual(pose: np.ndarray, place: np.ndarray) -> np.ndarray:
        seen = Rotation.from_rotvec(pose[:, :3]).apply(place) + pose[:, 3:6]
        image = -seen[:, :2] / seen[:, 2:]
        r2 = np.sum(image**2, axis=1, keepdims=True)
        return pose[:, 6:7] * (1 + r2 * (pose[:, 7:8] + r2 * pose[:, 8:9])) * image - table[:, 2:]

    return camera, point, *_linearised(residual, poses[camera], places[point])


def pose_graph(path: Path) -> tuple[np.ndarray, ...]:
    """From a g2o file, 2D or 3D: each edge's two poses, misclosure, two partials and weight."""
    lines = [line.split() for line in gzip.decompress(path.read_bytes()).decode().splitlines()]
    poses = np.array([line[2:] for line in lines if line[0].startswith("VERTEX")], float)
    edges = np.array([line[1:] for line in lines if line[0].startswith("EDGE")], float)
    first, second = edges[:, :2].T.astype(np.int64)
    measured, upper = np.hsplit(edges[:, 2:], [poses.shape[1]])
    kept = [0, 1, 5] if poses.shape[1] == 3 else [*range(6)]  # of three shifts and three turns

    def split(pose: np.ndarray) -> tuple[np.ndarray, Rotation]:
        if pose.shape[1] == 3:
            return pose * [1, 1, 0], Rotation.from_rotvec(pose * [0, 0, 1])
        return pose[:, :3], Rotation.from_quat(pose[:, 3:])

    def moved(index: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, Rotation]:
        (place, turn), full = split(poses[index]), np.zeros((len(index), 6))
        full[:, kept] = step
        return place + full[:, :3], turn * Rotation.from_rotvec(full[:, 3:])

    def residual(step_a: np.ndarray, step_b: np.ndarray) -> np.ndarray:
        (a, A), (b, B), (z, Z) = moved(first, step_a), moved(second, step_b), split(measured)
        shift = Z.inv().apply(A.inv().apply(b - a) - z)
        return np.hstack([shift, (Z.inv() * A.inv() * B).as_rotvec()])[:, kept]

    weight, (i, j) = np.empty((len(edges), len(kept), len(kept))), np.triu_indices(len(kept))
    weight[:, i, j] = weight[:, j, i] = upper
    still = np.zeros((len(edges), len(kept)))
    return first, second, *_linearised(residual, still, still), weight


def _linearised(
    residual: Callable[..., np.ndarray], a: np.ndarray, b: np.ndarray, step: float = 1e-7
) -> tuple[np.ndarray, ...]:
    """The misclosure, and the partials by both arguments from forward differences."""
    here = residual(a, b)
    by_a = [residual(a + shift, b) - here for shift in step * np.eye(a.shape[1])]
    by_b = [residual(a, b + shift) - here for shift in step * np.eye(b.shape[1])]
    return -here, np.stack(by_a, axis=2) / step, np.stack(by_b, axis=2) / step
