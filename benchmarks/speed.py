"""One outer iteration at the paper's size, against SuperLU and PARDISO, all in one run.

The baselines solve this package's own stencil on the model's 5 m grid. They are timed at a few of the 21
frequencies and scaled up, since their work does not depend on frequency. They leave out the prox and the
peak finder. SuperLU has the ordering for a symmetric pattern, which suits both its matrices best. PARDISO is
left out without `pip install pypardiso`.
"""

import ctypes
import importlib.util
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import parser, run_command
from inputs import acoustic
from scipy import sparse
from scipy.sparse.linalg import splu

import jaxmse
from jaxmse._physics.acoustic.bands import design_bands

BAND, FREQUENCIES, SOLVES = (5, 45), 21, 11
SYMMETRIC = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}


def timed(function: Callable[..., Any], *arguments: Any) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start


def matrices(model: Any, receivers: np.ndarray, frequency: float) -> tuple[Any, Any]:
    """The nine-point matrix and the sampling matrix."""
    operator = jaxmse.helmholtz(model, frequency)
    values, (nz, nx) = np.asarray(operator.coefficients(), complex), operator.mesh.shape
    z, x, down, across = np.indices(values.shape)
    row, column = z + down - 1, x + across - 1
    inside = (row >= 0) & (row < nz) & (column >= 0) & (column < nx)
    matrix = sparse.csc_array((values[inside], ((z * nx + x)[inside], (row * nx + column)[inside])))
    weights = operator.points(receivers).weights
    sampling = sparse.vstack(
        [sparse.kron(sparse.csr_array(a[None]), sparse.csr_array(b[None])) for a, b in zip(*weights)]
    )
    return matrix * model.spacing**2, sparse.csr_array(sampling)


def normal_equations(matrix: Any, sampling: Any) -> None:
    """A: factor A^H A + P^T P, then solve eleven times."""
    factors = splu(sparse.csc_array(matrix.conj().T @ matrix + sampling.T @ sampling), **SYMMETRIC)
    for _ in range(SOLVES):
        factors.solve(sampling.T @ np.ones(sampling.shape[0], complex))


def data_space(solve: Callable[[np.ndarray], np.ndarray], sampling: Any, dtype: Any) -> None:
    """Form G by one solve for each receiver, then run eleven data-space iterations on it."""
    green = solve(sampling.T.toarray(order="F").astype(dtype)).T
    inverse = np.linalg.inv(green @ green.conj().T + np.eye(len(green), dtype=dtype))
    source = np.zeros(green.shape[1], dtype)
    for _ in range(SOLVES):
        source += np.conj(np.conj(inverse @ (1 - green @ source)) @ green)


def superlu(matrix: Any, sampling: Any) -> None:
    """B: factor A, and solve in data space."""
    data_space(splu(sparse.csc_array(matrix.T), **SYMMETRIC).solve, sampling, complex)


class Pardiso:
    """MKL's PARDISO in complex single precision, with its ordering made once and not timed."""

    def __init__(self, matrix: Any) -> None:
        from pypardiso import PyPardisoSolver

        # pypardiso finds the library, but its own interface takes only real matrices.
        self.library, self.handle = PyPardisoSolver().libmkl, np.zeros(64, np.int64)
        self.options = np.zeros(64, np.int32)
        self.options[[0, 1, 9, 27, 34]] = 1, 2, 13, 1, 1
        self.call(11, sparse.csr_array(matrix.T), np.zeros((matrix.shape[0], 1), np.complex64))

    def call(self, phase: int, matrix: Any, sources: np.ndarray) -> np.ndarray:
        answer, error = np.zeros_like(sources), np.zeros(1, np.int32)
        one, kind, step, size, count, quiet = (
            np.array([value], np.int32) for value in (1, 3, phase, *sources.shape, 0)
        )
        stored = (
            matrix.data.astype(np.complex64),
            matrix.indptr.astype(np.int32),
            matrix.indices.astype(np.int32),
        )
        arrays = (
            self.handle,
            one,
            one,
            kind,
            step,
            size,
            *stored,
            np.zeros(size, np.int32),
            count,
            self.options,
            quiet,
            sources,
            answer,
            error,
        )
        self.library.pardiso.argtypes = None
        self.library.pardiso(*(ctypes.c_void_p(array.ctypes.data) for array in arrays))
        if error[0] or (phase > 11 and np.linalg.norm(matrix @ answer[:, 0] - sources[:, 0]) > 0.05):
            raise SystemExit(f"PARDISO failed (code {error[0]})")
        return answer

    def __call__(self, matrix: Any, sampling: Any) -> None:
        data_space(lambda sources: self.call(23, sparse.csr_array(matrix.T), sources), sampling, np.complex64)


def product_rate() -> float:
    """Complex single-precision matrix products, in flop/s."""
    square, product = jnp.ones((2048, 2048), jnp.complex64), jax.jit(jnp.matmul)
    return 8 * 2048**3 / min(timed(product, square, square) for _ in range(4))


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--frequencies", type=float, nargs="+", default=[9, 25, 41])
    args = arguments.parse_args()
    cases = acoustic(args.reference, "four")
    paths = cases / "four.npz", cases / "smooth15.velocity.npz"
    with tempfile.TemporaryDirectory() as scratch:
        command, out = (paths[0], "--velocity", paths[1], "--band", *BAND), Path(scratch)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(out / "compiled")
        cold, second = (
            run_command("locate", *command, "--out", out / name)[0] for name in ("cold", "second")
        )
        run_command("prepare", *command, "--out", out / "survey.npz")
        reused, _ = run_command("locate", paths[0], "--prepared", out / "survey.npz", "--out", out / "again")

    recording, model = jaxmse.read_recording(paths[0]), jaxmse.read_model(paths[1])

    def iteration() -> tuple[float, float]:
        start = time.perf_counter()
        survey = jaxmse.prepare(model, recording.receivers, band=BAND)
        return time.perf_counter() - start, timed(jaxmse.locate, recording, survey)

    first, (solves, further) = sum(iteration()), iteration()
    warm = solves + further
    systems = [matrices(model, recording.receivers, frequency) for frequency in args.frequencies]
    routes = {
        "A: SuperLU, normal equations": normal_equations,
        "B: SuperLU of A, data space": superlu,
    }
    if importlib.util.find_spec("pypardiso"):
        routes["PARDISO of A, data space"] = Pardiso(systems[0][0])
    seconds = {
        name: FREQUENCIES * np.mean([timed(route, *system) for system in systems])
        for name, route in routes.items()
    }

    print("| one outer iteration | seconds | over jaxmse |\n|---|---|---|")
    for name, value in (seconds | {"jaxmse, warm": warm}).items():
        print(f"| {name} | {value:.1f} | {value / warm:.1f} |")
    print(f"\ncompilation: {first - warm:.1f} s")
    print(
        f"whole process: {cold:.1f} s, and {second:.1f} s the second time, "
        f"{next(iter(seconds.values())) / second:.1f} times faster than "
        "one iteration of A"
    )
    print(
        f"further recording, same process: {further:.1f} s, {first / further:.1f} times faster than the first"
    )
    print(
        f"further recording, new process with --prepared: {reused:.1f} s, {cold / reused:.1f} times faster "
        "than the first"
    )
    count, rate = len(recording.receivers), product_rate()
    bands = design_bands(model, np.linspace(*BAND, FREQUENCIES), 5.0)
    work = sum(
        len(members) * 8 * mesh.size * min(mesh.shape) * (min(mesh.shape) + 2 * count)
        for mesh, members in bands
    )
    print(
        f"solver: {work / solves / 1e9:.0f} GFlop/s, {work / solves / rate:.0%} of the {rate / 1e9:.0f} of "
        "a large product"
    )


if __name__ == "__main__":
    main()
