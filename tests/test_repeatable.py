"""What a notebook's output may depend on: neither timing nor the processor's widest registers."""

import os
import subprocess
import sys

import pytest
from nbformat.v4 import new_output

import invtap
from invtap.reproduce.repeatable import has_stored_arithmetic, kernel_environment, settled

ARITHMETIC = """
import numpy, scipy.linalg, threadpoolctl
print(numpy.show_config(mode="dicts")["SIMD Extensions"]["found"])
print({(blas["architecture"], blas["num_threads"]) for blas in threadpoolctl.threadpool_info()})
"""


def stream(name, text):
    return new_output("stream", name=name, text=text)


def test_progress_is_dropped_and_warnings_are_kept(example, capsys, monkeypatch):
    monkeypatch.setattr("invtap.progress._PATIENCE", 0)
    network, demand, counts = example.split()
    invtap.assign(network, demand, cost=invtap.BPR(1, 4))
    invtap.estimate(network, demand, counts, method="flow-matching")
    progress = capsys.readouterr().err
    assert "relative gap" in progress
    assert "RMSE" in progress
    outputs = [stream("stdout", "a"), stream("stderr", progress), stream("stdout", "b")]
    assert settled(outputs) == [stream("stdout", "ab")]
    pieces = [stream("stderr", text) for text in (progress[:5], progress[5:], "a warning\n")]
    assert settled(pieces) == [stream("stderr", "a warning\n")]


@pytest.mark.skipif(not has_stored_arithmetic(), reason="needs Linux and AVX2")
def test_kernels_use_one_arithmetic_whatever_was_set_before():
    before = {"OPENBLAS_CORETYPE": "Nehalem", "NPY_ENABLE_CPU_FEATURES": "X86_V2"}
    env = os.environ | before | {"OPENBLAS_NUM_THREADS": "2"} | kernel_environment()
    printed = subprocess.check_output([sys.executable, "-c", ARITHMETIC], env=env, text=True)
    assert printed == "['X86_V3']\n{('Haswell', 1)}\n"
