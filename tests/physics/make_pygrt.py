"""Writes pygrt.npz, the independent answer of test_elastic.py. Run it with pygrt-kit installed."""

import tempfile
from pathlib import Path

import numpy as np

# Thickness, Vp, Vs, density, Qp and Qs, in km and g/cm^3. Distances and depths are in km too.
LAYERS = [[0.2, 2.2, 1.1, 2.0, 60, 40], [0.3, 3.0, 1.7, 2.3, 120, 80], [0, 4.0, 2.3, 2.5, 200, 150]]
SENSORS = [(0.45, 30.0, 0.0), (0.9, 200.0, 0.0), (0.4, 115.0, 0.35), (0.5, 290.0, 0.9)]
DEPTH, FAULT, DT, SAMPLES = 0.62, (35.0, 65.0, -40.0), 0.02, 200

if __name__ == "__main__":
    import obspy
    import pygrt

    traces = []
    for distance, azimuth, depth in SENSORS:
        with tempfile.TemporaryDirectory() as scratch:
            np.savetxt(f"{scratch}/model", LAYERS)
            model = pygrt.PyModel1D(grn=f"{scratch}/grn", modelpath=f"{scratch}/model")
            model.greenfn(
                depsrc=DEPTH,
                deprcv=depth,
                dists=distance,
                nt=SAMPLES,
                dt=DT,
                keepAllFreq=True,
                print_log=False,
            )
            # One N m is 1e7 dyne cm, and the output is in cm.
            model.syn(
                azimuth=azimuth,
                output_path=f"{scratch}/out",
                scale=1e19,
                zne=True,
                **dict(zip(("strike", "dip", "rake"), FAULT)),
            )
            traces.append([obspy.read(f"{scratch}/out/{axis}.sac")[0].data / 100 for axis in "ENZ"])
    np.savez(
        Path(__file__).with_name("pygrt.npz"),
        traces=traces,
        layers=LAYERS,
        sensors=SENSORS,
        depth=DEPTH,
        fault=FAULT,
        dt=DT,
        moment=1e12,
    )
