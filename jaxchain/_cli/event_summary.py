"""What the command prints about events, averages, basins and series."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from jaxchain._util.flags import Regime

from .wording import several, span

_MOST_LISTED = 12


def lines(result: xr.Dataset) -> list[str]:
    """Empty for any other result."""
    if "attractor" in result:
        return _basins(result)
    if "n_events" in result:
        return _events(result)
    if "average" in result:
        ones = [result.sel(component=name) for name in result["component"].values]
        return [
            f"  {one['component'].item()}: "
            + ", ".join(f"{n} {span(one[n].values, 6)}" for n in ("average", "least", "greatest"))
            for one in ones
        ]
    is_series = str(result.attrs.get("verb")).startswith("series.")
    names = [name for name in result if name != "status"] if is_series else []
    return [f"  {name}: {span(result[name].values, 6)}{_gaps(result, name)}" for name in names]


def _gaps(result: xr.Dataset, name: Hashable) -> str:
    missing = int(result[name].isnull().sum()) if result[name].dims == result["status"].dims else 0
    return f" (none for {several(missing, 'member')})" * (0 < missing < result[name].size)


def _events(result: xr.Dataset) -> list[str]:
    counts, kept = result["n_events"].values, result.sizes["event"]
    is_sound = result["status"].values == 0
    text = [f"  events{' in each' * (counts.size > 1)}: {span(counts, 12)}"]
    if beyond := int((counts > kept).sum()):
        whose = f" of {several(beyond, 'member')}" * (counts.size > 1)
        text.append(f"  only the last {kept:,} events{whose} are kept: --keep sets how many")
    if not counts[is_sound].any():
        return text
    if "value" in result:
        text.append(f"  values: {span(result['value'].values[is_sound], 8)}")
    else:
        columns = np.moveaxis(result["state"].values[is_sound], -1, 0)
        names = result["component"].values
        text += [f"  {name}: {span(each, 8)}" for name, each in zip(names, columns, strict=True)]
    return text


def _basins(result: xr.Dataset) -> list[str]:
    labels, text = result["label"].values, []
    for label in [*labels[2 : 2 + _MOST_LISTED], -1, -2]:
        one = result.sel(label=label)
        shares = 100 * one["share"].values
        if not shares.any():
            continue
        regimes = np.unique(one["regime"].values[shares > 0])
        name = f"attractor {label} ({', '.join(Regime(code).name.lower() for code in regimes)})"
        line = f"  {name if label >= 0 else ('undecided', 'escape')[label]}: {span(shares, 4)}%"
        if shares.size == 1:
            low, high = (100 * one[name].item() for name in ("share_low", "share_high"))
            line += f" (95% interval {low:.4g} to {high:.4g}%)"
        if np.isfinite(one["period"]).any():
            line += f", period {span(one['period'].values, 7)}"
        if label >= 0 and not one["attracting"].any():
            line += ", not attracting from every side"
        for end in [end for end in ("appears", "vanishes") if end in one]:
            if np.isfinite(one[end]).all():
                line += ", {} between {:.8g} and {:.8g}".format(end, *one[end].values)
        text.append(line)
    if (more := len(labels) - 2 - _MOST_LISTED) > 0:
        text.append(f"  and {several(more, 'more attractor')}")
    return text
