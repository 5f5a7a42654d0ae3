"""Writing recordings as a field crew's software would."""

import numpy as np
import obspy
import segyio

START = obspy.UTCDateTime("2024-03-05T10:20:30")


def write_segy(
    path, traces, dt, receivers, *, sample_format=5, endian="big", scalar=-100, feet=False, headers=None
):
    spec = segyio.spec()
    spec.format, spec.endian, spec.tracecount, spec.samples = (
        sample_format,
        endian,
        len(traces),
        np.arange(traces.shape[1]),
    )
    factor = (-scalar if scalar < 0 else 1 / (scalar or 1)) / (0.3048 if feet else 1)
    with segyio.create(str(path), spec) as file:
        file.bin.update({3217: round(dt * 1e6), 3255: 1 + feet})
        for row, (trace, (x, z)) in enumerate(zip(traces, receivers)):
            header = {
                13: row + 1,
                41: round(-z * factor),
                69: scalar,
                71: scalar,
                81: round(x * factor),
                115: len(trace),
                117: round(dt * 1e6),
            }
            file.header[row] = header | (headers(row) if headers else {})
            file.trace[row] = np.array(trace, np.float32)
    if path.suffix == ".su":
        path.write_bytes(path.read_bytes()[3600:])
    return path


def make_stream(traces, dt, channel="HDH"):
    return obspy.Stream(
        [
            obspy.Trace(
                np.array(trace, np.float32),
                {
                    "network": "XX",
                    "station": f"S{row:03}",
                    "channel": channel,
                    "delta": dt,
                    "starttime": START,
                },
            )
            for row, trace in enumerate(traces)
        ]
    )


def write_stations(path, receivers):
    rows = [f"S{row:03};{x:.2f};{z:.2f}".replace(".", ",") for row, (x, z) in enumerate(receivers)]
    path.write_text("\n".join(["station;x_m;z_m", *rows[::-1]]))
    return path


def write_untidy_miniseed(path, traces, dt, gap_at):
    """Shuffled, with unequal starts, a 20 ms gap and two dead channels."""
    random, stream = np.random.default_rng(0), make_stream(traces, dt)
    for trace in stream[1:]:
        trace.trim(START + dt * int(random.integers(40)))
    stream[3].data[:], stream[17].data[:] = 0, 7
    split = stream.pop(len(stream) // 2)
    stream.extend([split.slice(None, START + gap_at), split.slice(START + gap_at + 0.02 + dt)])
    obspy.Stream([stream[int(row)] for row in random.permutation(len(stream))]).write(
        str(path), format="MSEED"
    )
    return path
