"""One curve of cycles as `_arclength` sees it: its mesh, its limits and its test functions."""

import copy
from typing import Any

import numpy as np

from jaxchain._bifurcation.equilibria.starts import moved_within
from jaxchain._bifurcation.orbits.chart import Chart, Disturbances
from jaxchain._bifurcation.orbits.path import Path
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.orbit import multipliers_of
from jaxchain._numerics.arclength.corrector import AHEAD, Solution
from jaxchain._numerics.collocation.linear import Conditions
from jaxchain._numerics.collocation.mesh import STAGES, Mesh
from jaxchain._numerics.collocation.problem import UNFIT, Linearised, Solved

from .conditions import CRITICAL, conditions_of
from .floquet import Floquet, disturbance, floquet_of

_LINEAR = 1e5
_SHARP = 1e-7  # An error in the multipliers' logarithms that is worth no more work.


class CycleLocus(Path):
    """After the limits of every `Path` come the populations' centres. In one parameter, the other
    test functions are:

    - the product of m - 1 over the multipliers m within the cycle's face, and that of m + 1;
    - the size of the product of each two neighbours among them, against 1;
    - the logarithms of the sizes of those across the face.

    The first two are polynomials in the monodromy matrix, so they stay smooth where a multiplier
    sweeps from -1000 to 1000 within a step.
    """

    def __init__(self, chart: Chart, mesh: Mesh) -> None:
        super().__init__(chart, mesh)
        region = chart.region
        self.kind, self.coordinates = "cycle", chart.free.stop + 1
        self.populations = np.flatnonzero(
            chart.logs & (region.equations.model.positive and not region.negative)
        )
        self.first_population = self.first_length + 3
        self.limits = self.first_population + len(self.populations)
        self.first_across = self.limits + chart.count

    def conditions(self, u: np.ndarray, anchor: np.ndarray) -> Conditions:
        return conditions_of(self, u, anchor)

    def demand(self, u: np.ndarray) -> np.ndarray:
        """With that of the Jacobians, which may change sharply along a smooth orbit. A corner
        would ask for too much, and is left to `sharpened`."""
        mesh, demands = self.mesh, [super().demand(u)]
        if not self.has_corners:
            demands.append(0.6 * mesh.demand_of_coefficients(self._jacobians(u)))
        if not self.chart.present.all():
            across = np.nan_to_num(self.chart.across(*self.split(u)), posinf=0, neginf=0)
            demands.append(mesh.demand_of_rates(np.linalg.eigvals(across[::STAGES])))
        return np.max(demands, axis=0)

    def _jacobians(self, u: np.ndarray) -> np.ndarray:
        """Their entries in a row for each point, within the cycle's face and across it."""
        parts = [self.derivatives(*self.split(u))[:, : self.chart.count, 1 : 1 + self.chart.count]]
        if not self.chart.present.all():
            parts.append(self.chart.across(*self.split(u)))
        return np.nan_to_num(
            np.hstack([part.reshape(len(part), -1) for part in parts]), posinf=0, neginf=0
        )

    def lengths(self, u: np.ndarray, before: np.ndarray | None = None) -> np.ndarray:
        """How far the cycle is from a point, and from two turns of a shorter cycle; and how far a
        complex disturbance is from a real one. Every point counts alike, however long it lasts."""
        count = self.chart.count
        profiles = [self.split(at)[1] for at in (u, before) if at is not None]
        shapes = [
            np.array([w - self.mesh.weights @ w, (w - self.mesh.half_a_turn_on(w)) / 2])
            for w in (profile[:, :count] for profile in profiles)
        ]
        sizes = np.sqrt((shapes[0] ** 2).sum(axis=(1, 2)) / len(profiles[0]))
        amplitude, asymmetry = np.copysign(sizes, (shapes[0] * shapes[-1]).sum(axis=(1, 2)))
        lengths = [amplitude, asymmetry / (amplitude or 1), 1.0]
        if self.carried.count == 2:
            planes = [np.reshape(np.split(p[:, count:], 2, axis=1), (2, -1)) for p in profiles]
            long, short = np.linalg.svd(planes[0], compute_uv=False)
            lengths[2] = np.copysign(short / long, np.linalg.det(planes[0] @ planes[-1].T))
        return np.array(lengths)

    def correct(
        self, guess: np.ndarray, normal: np.ndarray, scale: np.ndarray, iterations: int = 8
    ) -> Solution | None:
        """Corners move across the mesh within a step, so each solution gets its own."""
        if self.kind != "cycle" or not self.has_corners:
            return super().correct(guess, normal, scale, iterations)
        if (solved := self.newton(guess, normal, scale, max(iterations, 12))) is None:
            return None
        finer, solved, _ = self.sharpened(solved, guess, normal * scale)
        if finer.roughness(solved.u).max() > UNFIT or not (solution := finer.solution_of(solved)):
            return None
        _, (u, tangent) = finer.on(self.mesh, solved.u, solved.tangent)
        length = np.linalg.norm(tangent / scale)
        return Solution(
            np.array([u, u + AHEAD * tangent / length, u]), solution.measured, tangent / length
        )

    @property
    def has_corners(self) -> bool:
        return self.chart.region.field.may_be_non_smooth

    def sharpened(
        self, solved: Solved, *plane: np.ndarray, floquet: Floquet | None = None
    ) -> tuple["CycleLocus", Solved, Floquet]:
        """At a corner of the field the Jacobian jumps, and the multipliers need ever shorter
        intervals there. On a branch, the `plane` is a guess and a direction."""
        locus, floquet = self, floquet or self.final_floquet(solved)
        may_be_rough = (
            self.has_corners
            and self.mesh.demand_of_coefficients(self._jacobians(solved.u)).max() > UNFIT
        )
        for _ in range(12 if floquet.error > _SHARP or may_be_rough else 0):
            mesh, jacobians = locus.mesh, locus._jacobians(solved.u)
            is_rough = mesh.demand(jacobians) * mesh.widths ** (1 / STAGES) > 0.6
            if not is_rough.any() or len(mesh) > 200 + 4 * len(self.mesh):
                break
            finer, [u, *moved] = locus.on(mesh.quartered(is_rough), solved.u, *plane)
            scale = finer.scale(u)
            anchor, normal = (moved[0], moved[1] / scale) if moved else (u, None)
            if (better := finer.newton(u, normal, scale, 12, anchor)) is None:
                break
            locus, solved, plane = finer, better, tuple(moved)
        return locus, solved, floquet if locus is self else locus.final_floquet(solved)

    def floquet(self, here: Linearised) -> Floquet:
        return floquet_of(self.mesh, here, self.chart.count, self._across(here.u))

    def final_floquet(self, solved: Solved) -> Floquet:
        """Newton's last matrices predate its last step, and in a stiff model even so slight a
        step turns the flow."""
        floquet = self.floquet(solved.last)
        here = self.linearised(solved.u) if floquet.error > _SHARP else None
        return self.floquet(here) if here else floquet

    def _across(self, u: np.ndarray) -> np.ndarray | None:
        scalars, profile = self.split(u)
        if self.chart.present.all():
            return None
        return np.nan_to_num(self.chart.across(scalars, profile[1:]), posinf=0, neginf=0)

    def measure(self, solved: Solved, ahead: np.ndarray) -> Any:
        count = self.chart.count
        growth = np.einsum("pii->p", solved.last.jacobians[:, :count, :count]).reshape(-1, STAGES)
        if (growth.max(axis=1) * self.mesh.widths).max() > 5 * (count - 1):
            return None  # Radau's rule would damp what grows this fast.
        if self.kind != "cycle":
            floquet = self.final_floquet(solved)
            wanted = CRITICAL.get(self.kind) or np.exp(1j * solved.u[self.scalars - 1])
            is_critical = abs(multipliers_of(floquet.nontrivial) - wanted).min() < 1e-3
            return [floquet] if is_critical else None
        further = self.linearised(ahead)
        return further and [self.floquet(solved.last), self.floquet(further)]

    def own_tests(self, solution: Solution) -> np.ndarray:
        centres = (solution.probes[:, : self.chart.count] / self.chart.size)[:, self.populations]
        if self.kind != "cycle":
            return centres
        here, ahead = (_on_multipliers(floquet) for floquet in solution.measured)
        floquet: Floquet = solution.measured[0]
        noise = np.full(len(here), min(floquet.noise, 1e-6))  # More would hide a crossing.
        noise[:2] *= np.exp(min(np.maximum(floquet.within.real[1:], 0).sum(), np.log(_LINEAR)))
        return np.concatenate([centres, [here, ahead, here + noise]], axis=1)

    def extended(
        self, u: np.ndarray, kind: str, angle: float
    ) -> tuple["CycleLocus", np.ndarray] | None:
        """The curve of `kind` near a cycle with a multiplier near exp(i angle)."""
        if (here := self.linearised(u)) is None:
            return None
        floquet, wanted = self.floquet(here), CRITICAL.get(kind, complex(np.exp(1j * angle)))
        within, across = (
            abs(multipliers_of(logs) - wanted).min(initial=np.inf) for logs in floquet[1:3]
        )
        is_across = kind == "cycle-branch-point" or (kind != "cycle-fold" and across < within)
        jacobians = self._across(u) if is_across else here.jacobians
        if jacobians is None or (across if is_across else within) > 0.3:
            return None
        flow = here.slopes if kind == "cycle-fold" else None
        v, extras = disturbance(self.mesh, jacobians, wanted, flow)
        if kind == "torus":
            v, extras = np.hstack([v.real, v.imag]), np.array([angle])
        locus, (scalars, profile) = copy.copy(self), self.split(u)
        locus.kind, locus.scalars = kind, self.scalars + len(extras)
        locus.rounding = 1e-6  # These systems are nearly singular where their curves end.
        locus.carried = Disturbances(1 + (kind == "torus"), bool(is_across), flow is not None)
        return locus, np.concatenate([scalars, extras, np.hstack([profile, v]).ravel()])


def _on_multipliers(floquet: Floquet) -> np.ndarray:
    sizes = np.maximum(floquet.within.real, -700)
    values = multipliers_of(np.minimum(sizes, 30) + 1j * floquet.within.imag)
    factors = values + np.array([[-1], [1]])
    logs = np.log(abs(factors) + 1e-300).sum(axis=1) + np.maximum(sizes - 30, 0).sum()
    # Far from zero they grow only as logarithms, so that they neither overflow nor slow the walk.
    softened = np.arcsinh(np.exp(np.minimum(logs, 100)) / _LINEAR) + np.maximum(logs - 100, 0)
    products = _LINEAR * softened * np.sign(np.sign(factors).prod(axis=1).real)
    return np.concatenate([products, np.tanh((sizes[1:] + sizes[:-1]) / 2), floquet.across.real])


def locus_through(
    region: Region, params: np.ndarray, mesh: Mesh, states: np.ndarray, period: float
) -> tuple[CycleLocus, np.ndarray]:
    """In the coordinates that suit these states, with them as its unknowns."""
    equations, centre = region.equations, mesh.weights @ states
    elsewhere, count = moved_within(region, params), len(centre)
    faces = np.vstack([~states.any(axis=0), np.eye(count, dtype=bool)])
    invariant = equations.invariant(faces, centre, elsewhere)
    keeps_sign = (states > 0).all(axis=0) | (states < 0).all(axis=0)
    logs = keeps_sign & (equations.model.positive | invariant[1:].diagonal())

    usual, extent = np.maximum(abs(centre), equations.size), np.ptp(states, axis=0)
    size = np.maximum(extent, usual * np.clip(200 * (extent / usual).max(), 1e-8, 1))
    chart = Chart(region, params, ~invariant[0], logs, np.where(logs, usual, size))
    return CycleLocus(chart, mesh), chart.unknowns(states, centre, period)
