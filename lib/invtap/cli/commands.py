"""What each command does: call the function of its name, write the files, print the summary.

Solvers and pictures are imported by the commands that use them, so that the others start quickly.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from invtap.api.check import check
from invtap.api.fit import Fit, curve, load_fit
from invtap.io.fit_json import fit_text
from invtap.io.read import split_selector
from invtap.io.study import Study, is_study
from invtap.io.write import check_targets, csv_text, write_files
from invtap.model.base import InputError

DONE, BAD_INPUT, NOT_CONVERGED = 0, 2, 3
_READ = ("network", "demand", "counts", "classes", "nodes", "cost")
_WRITTEN = ("out", "flows_out", "demand_out", "report")


def run(command: str, **options: Any) -> int:
    """The exit status. Nothing is written unless all went well."""
    try:
        targets = {name: options.pop(name) for name in _WRITTEN if name in options}
        check_targets(targets.values(), _inputs(options) if targets else ())
        return _COMMANDS[command](targets, **options)
    except InputError as error:
        print(f"invtap: error: {error}", file=sys.stderr)
    except MemoryError:
        print("invtap: error: this data set needs more memory than there is", file=sys.stderr)
    return BAD_INPUT


def _inputs(options: dict[str, Any]) -> Iterator[str]:
    sources = [options[name] for name in _READ if name in options]
    if is_study(options.get("network")):
        entries = Study(options["network"]).observations()
        sources += [entry[name] for entry in entries for name in _READ if name in entry]
    for source in sources:
        path = Path(split_selector(source)[0])
        if path.name.lower() == "link.csv" or os.path.isdir(path):
            folder = path if os.path.isdir(path) else path.parent
            names = ("link", "node", "config", "demand", "measurement")
            yield from (str(folder / f"{name}.csv") for name in names)
        yield str(path)


def _warn(warnings: Iterable[str]) -> None:
    """A terminal already shows them at the top of the summary."""
    if not (sys.stdout.isatty() and sys.stderr.isatty()):
        for warning in warnings:
            print(f"invtap: warning: {warning}", file=sys.stderr)


def _check(_: dict[str, str], **options: Any) -> int:
    found = check(**options)
    print(found, flush=True)
    _warn(found.warnings)
    if found.errors:
        raise InputError(found.errors[0])
    return DONE


def _assign(targets: dict[str, str], **options: Any) -> int:
    from invtap.api.assign import assign

    flows = assign(**options)
    if "out" in targets:
        write_files({targets["out"]: _marked(flows.to_frame(), flows.converged)})
    print(flows, flush=True)
    for note in flows.scenario.notes:
        print(f"invtap: note: {note}", file=sys.stderr)
    if not flows.converged:
        _warn([f"not converged: the relative gap is {flows.gap:.1e}"])
        return NOT_CONVERGED
    return DONE


def _marked(table: pd.DataFrame, converged: bool) -> str:
    return csv_text(table if converged else table.assign(converged="no"))


def _estimate(targets: dict[str, str], **options: Any) -> int:
    from invtap.api.estimate import estimate

    if "demand_out" in targets and not options["adjust_demand"]:
        raise InputError("--demand-out needs --adjust-demand")
    return _deliver(estimate(**options), targets)


def _demo(targets: dict[str, str]) -> int:
    from invtap.api.simulation import demo

    return _deliver(demo(), targets)


def _deliver(fit: Fit, targets: dict[str, str]) -> int:
    def stacked(tables: Sequence[pd.DataFrame]) -> str:
        if len(tables) > 1:
            pairs = zip(tables, fit.observations, strict=True)
            tables = [table.assign(observation=o.name) for table, o in pairs]
        return _marked(pd.concat(tables), fit.converged)

    def report() -> str:
        from invtap.views.report import report_text

        return report_text(fit)

    makers: dict[str, Callable[[], str]] = {
        "out": lambda: fit_text(fit),
        "flows_out": lambda: stacked([flows.to_frame() for flows in fit.flows]),
        "demand_out": lambda: stacked([flows.scenario.demand.to_frame() for flows in fit.flows]),
        "report": report,
    }
    write_files({path: makers[name]() for name, path in targets.items()})
    print(fit, flush=True)
    _warn(fit.warnings)
    return DONE if fit.converged else NOT_CONVERGED


def _curve(_: dict[str, str], fit: str, at: list[float] | None = None) -> int:
    stored = load_fit(fit)
    print(csv_text(curve(stored, at)).removeprefix("\ufeff"), end="", flush=True)
    end = min(part.z_range[1] for part in stored.parts.values())
    warnings = list(stored.warnings)
    if at and max(at) > end:
        warnings.append(f"The data end at z = {end:.3g}; beyond is a guess.")
    for warning in warnings:
        print(f"invtap: warning: {warning}", file=sys.stderr)
    return DONE


_COMMANDS: dict[str, Callable[..., int]] = {
    "check": _check,
    "assign": _assign,
    "estimate": _estimate,
    "curve": _curve,
    "demo": _demo,
}
