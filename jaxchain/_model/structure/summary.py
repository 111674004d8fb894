"""The verb `structure`, which shows what the other verbs know of a model."""

import math

import numpy as np

from jaxchain._model.model import Model, check_model, field_of
from jaxchain._util.text import aligned

from .dependence import dependence_of
from .periodicity import angles_of, period_of
from .scales import scales_of
from .signs import nonnegative, nonnegative_iterates
from .totals import totals_of


class Structure:
    """What `structure` has found. It prints as a table.

    | attribute | |
    |---|---|
    | `conserved` | the linear conserved totals, each a dict of components and their weights |
    | `period` | that of the forcing, or None if there is no forcing or it does not repeat |
    | `angles` | the names of the components in which the field is periodic |
    | `nonnegative` | the names of those that cannot fall below zero |
    | `scales` | for each name, the range over which that component moves |
    """

    def __init__(self, model: Model) -> None:
        field = field_of(model)
        layout, names = field.layout, field.layout.components
        state, params = layout.flat_state(model.state), layout.flat_params(model.params)
        scales, turns, roles = scales_of(model), angles_of(model, field), dependence_of(field)
        [period] = period_of(model, params[None], field)
        [stays] = nonnegative(field, state[None], params[None])
        if field.is_map:
            stays = nonnegative_iterates(field, state, params)
            period = period if period > 1 else math.nan

        self.conserved: list[dict[str, float]] = [
            {name: weight for name, weight in layout.named_state(row.tolist()).items() if weight}
            for row in _simplest(totals_of(field, params).matrix)
        ]
        self.period: float | None = None if math.isnan(period) else float(period)
        self.angles: list[str] = list(turns)
        self.nonnegative: list[str] = [
            n for n, holds in zip(names, stays | model.positive, strict=True) if holds
        ]
        ranges = layout.named_state(scales.range.tolist())
        self.scales: dict[str, float] = ranges | turns | model.scales

        def described(name: str, index: int) -> str:
            facts = {
                "nonnegative": name in self.nonnegative,
                f"angle of period {turns.get(name, 0):.6g}": name in turns,
                "constant": roles.constants[index],
                "clock": roles.clocks[index],
                "read by no other": roles.counters[index],
            }
            return ", ".join(fact for fact, holds in facts.items() if holds)

        columns = [
            ("component", names),
            ("size", [f"{size:.3g}" for size in scales.size]),
            ("range", [f"{extent:.3g}" for extent in self.scales.values()]),
            ("structure", [described(name, index) for index, name in enumerate(names)]),
        ]
        totals = [_equation(weights, model) for weights in self.conserved] or ["none"]
        is_forced = field.reads_time or (roles.clocks & ~roles.counters).any()
        forcing = (
            f"period {self.period:.12g}" if self.period else "not periodic" if is_forced else "none"
        )
        lines = [*(f"conserved: {total}" for total in totals), f"forcing: {forcing}"]
        self._text = "\n".join([aligned(columns), *lines])

    def __repr__(self) -> str:
        return self._text


def structure(model: Model) -> Structure:
    """What jaxchain finds in a model, and uses in every verb: its conserved totals, the period of
    its forcing, its angles, the components that cannot be negative, and each one's scale.

    The scales come from a short run from the model's start, and the rest from its equations at its
    default parameters. `Model` takes `scales`, `period` and `angles`, which override those found.

    >>> from jaxchain import parse
    >>> found = structure(parse("A' = B - 3*A; B' = 3*A - B; A(0) = 8; B(0) = 2"))
    >>> found.conserved, found.nonnegative, round(found.scales["A"], 1)
    ([{'A': 1.0, 'B': 1.0}], ['A', 'B'], 5.5)
    """
    check_model("structure", model)
    return Structure(model)


def _simplest(matrix: np.ndarray) -> np.ndarray:
    """The same totals as a chemist would write them: with few negative weights, few terms, and a
    first weight of 1."""

    def cost(row: np.ndarray) -> tuple[int, int]:
        return int(min(np.sum(row < 0), np.sum(row > 0))), int(np.count_nonzero(row))

    rows, has_changed = list(matrix), True
    while has_changed:
        has_changed = False
        for i, j in np.argwhere(~np.eye(len(rows), dtype=bool)):
            for shared in np.flatnonzero(rows[i] * rows[j]):
                other = rows[j] * (rows[i][shared] / rows[j][shared])
                combined = np.where(np.isclose(rows[i], other, 1e-12, 0), 0, rows[i] - other)
                if cost(combined) < cost(rows[i]):
                    rows[i], has_changed = combined, True
    rows.sort(key=lambda row: np.flatnonzero(row).tolist())
    return np.array([row / row[row != 0][0] for row in rows])


def _equation(weights: dict[str, float], model: Model) -> str:
    """A total and its value, as in "S + 2 E = 10"."""
    terms = [
        f"{'-' if weight < 0 else '+'} {f'{abs(weight):.6g} ' * (abs(weight) != 1)}{name}"
        for name, weight in weights.items()
    ]
    value = sum(weight * model.state[name] for name, weight in weights.items())
    return f"{' '.join(terms).removeprefix('+ ')} = {value:.12g}"
