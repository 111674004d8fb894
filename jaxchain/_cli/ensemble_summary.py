"""The summary of a result that has members: counts that all kinds share, then each kind's own."""

from collections import Counter
from collections.abc import Callable, Hashable

import numpy as np
import xarray as xr

from jaxchain._results.locking import common_locking
from jaxchain._results.record import ResultRecord
from jaxchain._util.errors import listed
from jaxchain._util.flags import Regime, Status, counts
from jaxchain._util.format import is_large

from .wording import counted, value_range

_MOST_ATTRACTORS = _MOST_LINES = 12


def lines(
    details: Callable[[xr.Dataset], list[str]], result: xr.Dataset, elapsed: str
) -> list[str]:
    """A title, the members' counts by regime, type and status, and the kind's own `details`."""
    members, record = result["status"].size, ResultRecord(result.attrs)
    if not record.has_model:
        return [f"{record.of_or('series')}:", *details(result)]
    text = [f"{record.model_name}: {counted(members, 'member')}{elapsed}"]
    if record.engine and record.is_of_a_map:
        text[0] += f" ({record.engine} engine)"
    elif record.engine and record.solver and (tolerances := record.tolerances):
        text[0] += f" ({record.engine} engine, {record.solver}, rtol {tolerances.rtol:g})"
    text += _noise(record)
    for name in ("regime", "type", "status"):
        # The `regime` of basins is that of each attractor, not of each member.
        if name in result and "label" not in result[name].dims:
            parts = [
                flag if members == 1 else f"{count:,} {flag} ({count / members:.1%})"
                for flag, count in counts(result[name]).items()
            ]
            text.append(f"  {name}: {', '.join(parts)}")
    if is_large(result):  # The rest would read whole variables into memory.
        return text
    if "n_positive" in result and (hyperchaotic := int((result["n_positive"] > 1).sum())):
        text.append(
            f"  chaos with two or more positive exponents: {counted(hyperchaotic, 'member')}"
        )
    if "n_periods" in result and "label" not in result["n_periods"].dims:
        totals = Counter(n for n in result["n_periods"].values.ravel().tolist() if n > 0)
        parts = [f"{n}" + f" in {k:,}" * (members > 1) for n, k in sorted(totals.most_common(8))]
        parts += ["others"] * (len(totals) > len(parts))
        text += [f"  periods of the forcing in a cycle: {', '.join(parts)}"] * bool(parts)
    if (stopped := result["status"].values == Status.STOPPED).any() and "time_reached" in result:
        text.append(f"  stopped at t = {value_range(result['time_reached'].values[stopped], 8)}")
    if "present" in result and "label" not in result["present"].dims:
        is_lost = ~result["present"] & (result["status"] == Status.OK)
        text += _by_component("lost", is_lost, members)
    if "extinction_time" in result:
        text += _by_component("removed", result["extinction_time"].notnull(), members)
    if "stable" in result:
        text.append(f"  stable: {int(result['stable'].sum()):,} of {members:,}")
    return text + details(result)


def _noise(record: ResultRecord) -> list[str]:
    """The seed, and the step with the bias that was measured for it."""
    if record.seed is None:
        return []
    attrs = record.attrs
    text = f"  noise: seed {record.seed}"
    text += f", {counted(int(attrs['replicates']), 'replicate')}" if "replicates" in attrs else ""
    text += f", dt {attrs['dt']:.3g}, weak order {attrs['weak_order']:g}" if "dt" in attrs else ""
    if np.isfinite(attrs.get("bias", np.nan)):
        bias = f"{attrs['bias']:.2g} +- {attrs['bias_error']:.1g}"
        return [text, f"  bias of the step: {bias} standard deviations, in {attrs['bias_of']}"]
    return [text]


def _by_component(what: str, happens: xr.DataArray, members: int) -> list[str]:
    """A line that says to which components something happened, and in how many members."""
    names = list(np.ravel(happens[happens.dims[-1]])) if happens.ndim else []
    rows = happens.values.reshape(members, -1)
    totals = {name: int(n) for name, n in zip(names, rows.sum(axis=0), strict=False) if n}
    if len(totals) > _MOST_LINES:
        spread = value_range(rows.sum(axis=1), 6)
        return [f"  {what}: {spread} of {len(names)} components{' in each' * (members > 1)}"]
    parts = [name + f" in {n:,}" * (members > 1) for name, n in totals.items()]
    return [f"  {what}: {', '.join(parts)}"] * bool(parts)


def _shortened(lines: list[str]) -> list[str]:
    """The first few of the lines for the components."""
    if len(lines) <= _MOST_LINES:
        return lines
    return [*lines[: _MOST_LINES - 1], f"  and {len(lines) - _MOST_LINES + 1:,} more"]


def states(result: xr.Dataset) -> list[str]:
    """The range over the members of each component and aux quantity, at the last time."""
    succeeded, record = _succeeded(result), ResultRecord(result.attrs)
    if not (record.has_model and succeeded.any()):
        return []
    text = []
    for name in [name for name in ("state", "aux") if name in result]:
        when = "" if record.end_time is None else f" at t = {record.end_time:g}"
        last = result[name].isel(time=-1) if "time" in result.dims else result[name]
        columns = last.values.reshape(len(succeeded), -1)[succeeded].T
        labelled = zip(last[last.dims[-1]].values, columns, strict=True)
        text += _shortened([f"  {label}{when}: {value_range(own, 6)}" for label, own in labelled])
    return text


def exponents(result: xr.Dataset) -> list[str]:
    """One member's Lyapunov spectrum, or the range of the largest exponent over many."""
    if "exponents" not in result:
        return states(result)
    succeeded = _succeeded(result)
    if not (ResultRecord(result.attrs).has_model and succeeded.any()):
        return []
    values, errors = (
        result[name].values.reshape(len(succeeded), -1)[succeeded]
        for name in ("exponents", "exponents_error")
    )
    if len(succeeded) == 1:
        pairs = [f"{v:.6g} +- {e:.2g}" for v, e in zip(values[0], errors[0], strict=True)]
        text = [f"  exponents: {', '.join(pairs)}"]
        if np.isfinite(dimension := result["kaplan_yorke"].item()):
            text.append(f"  Kaplan-Yorke dimension: {dimension:.5g}")
    else:
        text = [f"  largest exponent: {value_range(values[:, 0], 3)}"]
    if unconverged := int((~result["converged"].values.ravel() & succeeded).sum()):
        who = "" if len(succeeded) == 1 else f" for {unconverged:,} members"
        text.append(f"  exponents not converged{who}: a longer --time narrows their errors")
    return text


def events(result: xr.Dataset) -> list[str]:
    """The number of events, and the range of their values or, on a section, of their states."""
    found, kept = result["n_events"].values, result.sizes["event"]
    succeeded = result["status"].values == Status.OK
    text = [f"  events{' in each' * (found.size > 1)}: {value_range(found, 12)}"]
    if truncated := int((found > kept).sum()):
        whose = f" of {counted(truncated, 'member')}" * (found.size > 1)
        text.append(f"  only the last {kept:,} events{whose} are kept: --keep sets how many")
    if not found[succeeded].any():
        return text
    if "value" in result:
        return [*text, f"  values: {value_range(result['value'].values[succeeded], 8)}"]
    columns = np.moveaxis(result["state"].values[succeeded], -1, 0)
    labelled = zip(result["component"].values, columns, strict=True)
    return text + _shortened([f"  {name}: {value_range(own, 8)}" for name, own in labelled])


def averages(result: xr.Dataset) -> list[str]:
    text = []
    for component in result["component"].values:
        one = result.sel(component=component)
        ranges = [f"{n} {value_range(one[n].values, 6)}" for n in ("average", "least", "greatest")]
        text.append(f"  {component}: {', '.join(ranges)}")
    return _shortened(text)


def statistics(result: xr.Dataset) -> list[str]:
    """The means at the last time and the probabilities: each with its error, or their ranges."""
    text, last = [], result.isel(time=-1, missing_dims="ignore")
    for name in [str(name) for name in last if str(name).endswith(("_mean", "_probability"))]:
        inner = [dim for dim in last[name].dims if dim not in last["status"].dims]
        labels = last[inner[0]].values if inner else [""]
        columns = (last[n].values.reshape(-1, len(labels)).T for n in (name, f"{name}_error"))
        what, own = last[name].attrs.get("long_name", name), []
        for label, values, errors in zip(labels, *columns, strict=True):
            if np.isnan(values).all():
                continue
            error = f" +- {errors[0]:.2g}" if len(values) == 1 else ""
            own.append(f"  {what}{', ' * bool(inner)}{label}: {value_range(values, 6)}{error}")
        text += _shortened(own)
    return text


def basins(result: xr.Dataset) -> list[str]:
    """A line for each attractor, with its basin fraction; then the escaped and the undecided."""
    attractors, text = result["label"].values[2:], []
    for label in [*attractors[:_MOST_ATTRACTORS], -1, -2]:
        one = result.sel(label=label)
        percentages = 100 * one["share"].values
        if not percentages.any():
            continue
        regimes = np.unique(one["regime"].values[percentages > 0])
        name = f"attractor {label} ({', '.join(Regime(code).name.lower() for code in regimes)})"
        name = name if label >= 0 else ("undecided", "escape")[label]
        line = f"  {name}: {value_range(percentages, 4)}%"
        if percentages.size == 1:
            low, high = (100 * one[name].item() for name in ("share_low", "share_high"))
            line += f" (95% interval {low:.4g} to {high:.4g}%)"
        if np.isfinite(one["period"]).any():
            line += f", period {value_range(one['period'].values, 7)}"
            line += f" ({locking})" if (locking := common_locking(one)) else ""
        if label >= 0 and "present" in one:
            kept = one["present"].values[percentages > 0].reshape(-1, one.sizes["component"])
            lost = one["component"].values[~kept.all(axis=0)]
            line += f", without {listed(lost)}" * bool(len(lost))
        if label >= 0 and not one["attracting"].any():
            line += ", not attracting from every side"
        for end in [end for end in ("appears", "vanishes") if end in one]:
            if np.isfinite(one[end]).all():
                line += ", {} between {:.8g} and {:.8g}".format(end, *one[end].values)
        text.append(line)
    if (more := len(attractors) - _MOST_ATTRACTORS) > 0:
        text.append(f"  and {counted(more, 'more attractor')}")
    return text


def series(result: xr.Dataset) -> list[str]:
    """The range of each variable, if the record says that `jaxchain.series` made them."""
    if not ResultRecord(result.attrs).is_from_series:
        return []
    return [
        f"  {name}: {value_range(result[name].values, 6)}{_missing(result, name)}"
        for name in result
        if name != "status"
    ]


def fragment(result: xr.Dataset) -> list[str]:
    """What can be said of a part of a result: its statistics of a series, or its aux quantities."""
    return series(result) or states(result)


def _succeeded(result: xr.Dataset) -> np.ndarray:
    return result["status"].values.ravel() == Status.OK


def _missing(result: xr.Dataset, name: Hashable) -> str:
    missing = int(result[name].isnull().sum()) if result[name].dims == result["status"].dims else 0
    return f" (none for {counted(missing, 'member')})" * (0 < missing < result[name].size)
