"""Other solvers. Each returns its solver time, without reading or set-up, and its link flows."""

from __future__ import annotations

import os
import re
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import timed
from invtap import datasets
from invtap.model.base import Floats
from invtap.runtime.compiled import thread_count

GAP = 1e-10
PATIENCE = 120  # seconds after which tap-b is stopped
AEQUILIBRAE_ITERATIONS = 100  # its Frank-Wolfe methods would never reach GAP


def _files(name: str) -> tuple[Path, Path]:
    network, trips = (datasets.fetch(datasets.tntp_file(name, k)) for k in ("net", "trips"))
    return network, trips


def tap_b(binary: Path, name: str) -> tuple[float, Floats]:
    """The time is the one that tap-b prints. It writes flows to six decimals."""
    network, trips = _files(name)
    settings = {
        "FILE PATH": f"{network.parent.resolve()}/",
        "NETWORK FILE": network.name,
        "TRIPS FILE": trips.name,
        "FLOWS FILE": "flows.txt",
        "CONVERGENCE GAP": GAP,
        "MAX RUN TIME": PATIENCE,
        "NUMBER OF THREADS": thread_count(None),
    }
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "run.txt").write_text("".join(f"<{k}> {v}\n" for k, v in settings.items()))
        command = [str(binary.resolve()), "run.txt"]
        log = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout
        flows = re.findall(r"\) (\S+)", Path(folder, "flows.txt").read_text())
    return float(re.findall(r"time ([\d.]+),", log)[-1]), np.array(flows, dtype=float)


def pytraf(name: str) -> tuple[float, Floats]:
    """Gradient projection, with its default of all cores."""
    import pytraf

    files = _files(name)
    network = pytraf.Network.from_tntp(str(files[0]))
    demand = pytraf.Demand.from_tntp(network, str(files[1]))
    seconds, result = timed(lambda: network.assign(demand, gap=GAP, max_iter=2000))
    return seconds, np.asarray(result.links.flow)


def aequilibrae(name: str) -> tuple[float, Floats]:
    """Bi-conjugate Frank-Wolfe. It refuses zero times and powers below 1, which are nudged."""
    os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.paths import Graph, TrafficAssignment, TrafficClass

    network, demand = datasets.load(name)
    nodes, zones = (np.array(ids, dtype=np.int64) for ids in (network.nodes, demand.zones))
    graph, ids = Graph(), np.arange(1, network.n_links + 1)
    graph.network = pd.DataFrame(
        {
            "link_id": ids,
            "a_node": nodes[network.tail],
            "b_node": nodes[network.head],
            "direction": 1,
            "time": network.free_flow_time.clip(1e-9),
            "capacity": network.capacity,
            "b": network.b,
            "power": network.power.clip(1),
        }
    )
    matrix = AequilibraeMatrix()
    matrix.create_empty(zones=zones.max(), matrix_names=["trips"], memory_only=True)
    matrix.index[:] = np.arange(1, zones.max() + 1)
    matrix.matrices[:] = 0
    matrix.matrices[zones[demand.origin] - 1, zones[demand.destination] - 1, 0] = demand.trips[0]
    matrix.computational_view(["trips"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        graph.prepare_graph(np.array(matrix.index, dtype=np.int64))
        graph.set_graph("time")
        graph.set_blocked_centroid_flows(bool(network.closed.any()))
        run = TrafficAssignment()
        run.set_classes([TrafficClass("all", graph, matrix)])
        run.set_vdf("BPR")
        run.set_vdf_parameters({"alpha": "b", "beta": "power"})
        run.set_capacity_field("capacity")
        run.set_time_field("time")
        run.set_algorithm("bfw")
        run.max_iter, run.rgap_target = AEQUILIBRAE_ITERATIONS, GAP
        seconds, _ = timed(run.execute)
        return seconds, run.results()["PCE_tot"].reindex(ids, fill_value=0).to_numpy()
