"""signatures.npz: each event's pulse and, for a short record, the pulses laid out on all of it."""

import zipfile
from pathlib import Path

import numpy as np

from ..._types.findings import Findings

# A record is short if it has up to so many samples, and its signatures fill up to so many bytes of memory.
SHORT_SAMPLES, SHORT_BYTES = 500_000, 2e9


def write_signatures(result: Findings, path: Path, version: int) -> None:
    """`pulses` (event, sample), `pulse_start_s` and `dt`, and of a short record `signatures` and `time_s`."""
    count, width = result.pulses.shape
    is_short = result.samples <= SHORT_SAMPLES and 8 * count * result.samples <= SHORT_BYTES
    arrays = {
        "format_version": version,
        "dt": result.dt,
        "pulses": result.pulses,
        "pulse_start_s": result.dt * (np.round(result.events.times / result.dt) - width // 2),
    }
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, values in (arrays | {"time_s": result.times} if is_short else arrays).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, np.asarray(values))
        if not is_short:
            return
        # Row by row, since they are mostly zeros.
        with archive.open("signatures.npy", "w", force_zip64=True) as file:
            header = {"descr": "<f8", "fortran_order": False, "shape": (count, result.samples)}
            np.lib.format.write_array_header_1_0(file, header)
            for index in range(count):
                file.write(result.signature(index).astype("<f8").tobytes())
