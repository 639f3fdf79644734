"""Makes a notebook print the same on every run, so that its outputs can be compared exactly."""

from __future__ import annotations

import re
import sys
from copy import copy
from pathlib import Path
from typing import Any

import numpy as np

_PROGRESS = re.compile(r"^(iteration \d+: relative gap|step \d+: RMSE) \S+\n", re.MULTILINE)


def has_stored_arithmetic() -> bool:
    """Whether this is Linux with AVX2, which the stored outputs come from."""
    simd = np.show_config(mode="dicts")["SIMD Extensions"]
    found = {*simd["baseline"], *simd.get("found", [])}
    return sys.platform == "linux" and bool({"X86_V3", "AVX2"} & found)


def kernel_environment() -> dict[str, str]:
    """The variables to set before a notebook's kernel starts."""
    variables = {
        # The kernel is this Python, whatever other kernel named python3 the user has installed.
        "JUPYTER_PATH": str(Path(sys.prefix, "share", "jupyter")),
        "OPENBLAS_NUM_THREADS": "1",
    }
    # NumPy and OpenBLAS round by processor and thread count, and noisy fits magnify the last bit.
    if has_stored_arithmetic():
        variables["OPENBLAS_CORETYPE"] = "Haswell"
        variables["NPY_DISABLE_CPU_FEATURES"] = "X86_V4 AVX512_ICL AVX512_SPR"
        variables["NPY_ENABLE_CPU_FEATURES"] = ""  # NumPy refuses the two together
    return variables


def settled(outputs: list[Any]) -> list[Any]:
    """Without what depends on timing: progress lines, and how a stream is cut into pieces."""
    merged: list[Any] = []
    for output in map(copy, outputs):
        if merged and output.get("name") and output.name == merged[-1].get("name"):
            merged[-1].text += output.text
        else:
            merged.append(output)
    for output in merged:
        if output.get("name") == "stderr":
            output.text = _PROGRESS.sub("", output.text)
    kept = [output for output in merged if output.get("text") != ""]
    return kept if len(kept) == len(merged) else settled(kept)
