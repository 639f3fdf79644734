"""A fit in words."""

from __future__ import annotations

from collections.abc import Sequence

from invtap.model.estimate import METHODS, Estimate


def facts(fit: Estimate) -> list[tuple[str, str]]:
    """A heading and a statement each."""
    found, state = fit.diagnostics, "converged" if fit.converged else "NOT CONVERGED"
    rows = [("method", f"{METHODS[fit.method]}, {state}")]
    if "why" in found:
        rows.append(("chosen because", found["why"]))
    for label, part in fit.parts.items():
        (nearest, error), z = part.nearest_bpr, part.z95
        heading = f"{fit.by} {label or '(empty)'}" if fit.by else "curve"
        rows.append((heading, f"f(z) = {part.curve}" if part.histogram else "no data"))
        if not part.histogram:
            continue
        if part.band:
            low, high = fit.band(z, label)
            span = f"{low:.4g} to {high:.4g} for f({z:.3g}) = {part.curve(z):.4g}"
            rows.append(("95% band", f"{span}, if only the counts are in error"))
        within = f", within {error:.2%} of the curve" if nearest != part.curve else ""
        rows += [
            ("data cover", "z from {:.3g} to {:.3g}; beyond is a guess".format(*part.z_range)),
            ("nearest BPR", f"alpha {nearest.alpha:.4g}, beta {nearest.beta:.4g}{within}"),
        ]
    if gaps := found.get("relative_gaps"):
        worst = f"{max(gaps):.1e}" if max(gaps) > 1e-10 else "below 1e-10"
        rows.append(("relative gap", f"{worst}, of the observed flows under this curve"))
    if "validation" in found:
        chosen = "n = {degree}, c = {c:g}, gamma = {gamma:g}".format(**fit.settings)
        rows.append(("cross-validated", chosen))
    if errors := found.get("left_out_rmse"):
        how = f"{folds} folds" if (folds := fit.settings["folds"]) else "approximate"
        counts = "{counts:,}, mean {mean_count:,.4g}, RMSE {rmse:,.4g}"
        if found["faulty"]:
            counts += ", or {rmse_without_faulty:,.4g} without the faulty ones"
        rows += [
            ("counts", counts.format(**found)),
            ("prediction", f"RMSE {errors['model']:,.4g} on counts left out in turn ({how})"),
            (
                "baselines",
                "stock curve {stock:,.4g}, mean of other counts {mean:,.4g}".format(**errors),
            ),
        ]
    if demand := found.get("demand"):
        total = f"{demand['given']:,.6g} to {demand['adjusted']:,.6g} trips"
        rows.append(("demand", f"from {total}; cells moved by {demand['moved']:.1%} of the total"))
    return rows


def as_lines(warnings: Sequence[str], rows: Sequence[tuple[str, str]], notes: Sequence[str]) -> str:
    """Warnings first, then the rows in two columns, then the notes."""
    lines = [f"WARNING: {warning}" for warning in warnings]
    lines += [f"{heading:<15} {text}" for heading, text in rows]
    return "\n".join([*lines, *(f"Note: {note}" for note in notes)])


def as_text(fit: Estimate) -> str:
    """The summary that the command line prints."""
    return as_lines(fit.warnings, facts(fit), fit.notes)
