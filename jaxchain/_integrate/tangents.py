"""The variational equations v' = J(y) v, with the tangent vectors kept orthonormal.

The augmented state has the model's state in row 0 and a tangent vector in each row below. A full
set does without its last vector, whose fast decay would set the step size. By Liouville's formula
volume grows at the rate trace J, so the last vector's growth is the volume's less the others'. In
its place, the first entry of the last row is the logarithm of the volume.
"""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name

from jaxchain._backends.program import SPARSE
from jaxchain._model.diagnosis import derivative_needed
from jaxchain._model.field import Field
from jaxchain._model.structure.colouring import diagonal_colours, directions_of
from jaxchain._model.structure.discontinuities import Discontinuities
from jaxchain._util.errors import InputError

from . import saltation
from .attempt import Attempt, StiffStep
from .fast_vectors import Frame, Jacobians, gram_schmidt, with_fast_vectors
from .mapped_frame import completed, last_growth, orthonormalised
from .member import Member
from .saltation import Transition
from .steppers.base import STATE, Block, Levels
from .steppers.linear_systems import Linear, diagonal, shifted_system, sparse

# Components. Up to so many, a full set of vectors is multiplied by the Jacobian, written out.
_FEW_FOR_A_SPECTRUM = 8
# The entries of all the vectors that fit a kernel, and the vectors that XLA compiles in minutes.
_MOST_ENTRIES, _ALWAYS_ALLOWED = 300**2, 50


@dataclass(frozen=True)
class VariationalODE:
    """The `AugmentedODE` of a model with any number of tangent vectors, none included."""

    field: Field
    positive: bool
    discontinuities: Discontinuities | None = None

    def across(
        self, member: Member, transition: Transition, t: jax.Array, augmented: jax.Array
    ) -> Attempt:
        params, scale, basis = jax.tree.map(
            lambda leaf: leaf.astype(augmented.dtype),
            (member.params, member.tangent_scale, member.tangent_basis),
        )
        state, exact = augmented[:1], jnp.zeros((), augmented.dtype)
        if len(augmented) == 1:
            return Attempt(transition.reset(t, state[0], params)[None], state[0, :0], exact)
        levels = transition.levels if transition.reads_state else None
        equations = saltation.Equations(
            lambda t, rows, _: self.field(t, rows[0], params)[None],
            lambda t, rows, _: transition.reset(t, rows[0], params)[None],
            levels and (lambda t, rows, _: levels(t, rows[0], params)),
        )

        def image(vector: jax.Array) -> jax.Array:
            if basis is None:
                return linear(vector[None], None)[0]
            moved = linear(jnp.sum(basis * vector, axis=1)[None], None)[0]
            return jnp.where(diagonal(basis) > 0, moved, vector)

        count = len(augmented) - 1 - _is_full(augmented)
        vectors = augmented[1 : 1 + count] * (1 / scale)
        if _is_full(augmented):
            vectors = jnp.concatenate([vectors, completed(vectors)[None]])
        with derivative_needed("Exponents"):
            state, linear = saltation.linearised(transition, equations, t, state)
            images = jax.vmap(image)(vectors * scale) * (1 / scale)
        units, growth = orthonormalised(images[:count], generic_frame(len(scale)))
        rows = [state, units * scale]
        if _is_full(augmented):
            rows, growth = [*rows, jnp.zeros_like(state)], [*growth, last_growth(units, images[-1])]
        return Attempt(jnp.concatenate(rows), jnp.stack(growth), exact)

    def rhs(self, member: Member, t: jax.Array, augmented: jax.Array) -> jax.Array:
        params, basis = jax.tree.map(
            lambda leaf: leaf.astype(self.field.dtype), (member.params, member.tangent_basis)
        )
        return _variational_rhs(self.field, params, basis, t, augmented)

    def levels(self, member: Member) -> Levels:
        rows, is_full = range(1, member.augmented.shape[0]), _is_full(member.augmented)
        jacobian: Any = "state" if member.tangent_basis is None else "own"
        vectors = Block.of_rows(rows[: len(rows) - is_full], jacobian, is_tangent=True)
        return (*STATE, vectors + Block.of_rows(rows[-1:], "zero") * is_full) if rows else STATE

    def tolerance(
        self, member: Member, t: jax.Array, h: jax.Array, augmented: jax.Array, of_state: jax.Array
    ) -> jax.Array:
        """The tangent vectors have length 1, so theirs is `rtol`. So is the volume's."""
        of_vectors = (member.rtol * member.tangent_scale).astype(augmented.dtype)
        allowed = jnp.broadcast_to(of_vectors, augmented.shape).at[0].set(of_state)
        is_full = len(augmented) > 1 and _is_full(augmented)
        return allowed.at[-1].set(member.rtol.astype(augmented.dtype)) if is_full else allowed

    def finish_step(
        self,
        member: Member,
        new: jax.Array,
        error: jax.Array,
        tolerance: jax.Array,
        stiff: StiffStep | None,
    ) -> Attempt:
        """Makes the tangent vectors orthonormal again, by modified Gram-Schmidt."""
        scale, rtol = member.tangent_scale.astype(new.dtype), member.rtol.astype(new.dtype)
        count, frame = len(new) - 1 - _is_full(new), Frame(new[:0], [], [])
        if count:
            vectors, lengths = gram_schmidt(new[1 : 1 + count] * (1 / scale))
            # Against what is left of the vector, so that no step is long enough to lose it.
            errors = [
                jnp.max(abs(error[row]) * (1 / (scale * rtol))) * (1 / length)
                for row, length in enumerate(lengths, 1)
            ]
            frame = Frame(vectors, [*map(jnp.log, lengths)], errors)
        if stiff and count > 1:
            before, jacobians = stiff.before[1 : 1 + count], self._jacobians(member, stiff, new)
            frame = with_fast_vectors(frame, before * (1 / scale), jacobians, stiff.h, member.rtol)
        rows, (_, growth, errors, doubts) = frame.vectors * scale, frame
        if _is_full(new):
            rows = jnp.concatenate([rows, jnp.zeros_like(new[:1])])
            growth.append(new[-1, 0] - sum(growth))
            errors.append(abs(error[-1, 0]) / (1 + abs(new[-1, 0])) * (1 / rtol))
            doubts = doubts and [*doubts, jnp.asarray(sum(doubts))]
        doubt = jnp.stack(doubts) if doubts else None
        return Attempt(rows, jnp.stack(growth), jnp.max(jnp.stack(errors)), doubt)

    def _jacobians(self, member: Member, step: StiffStep, new: jax.Array) -> Jacobians:
        scale = member.tangent_scale.astype(new.dtype)

        def on_vectors(function: Linear, state: jax.Array, vectors: jax.Array) -> jax.Array:
            volume = sparse(np.zeros((len(new) - 1 - len(vectors), len(scale)), new.dtype))
            rows = function(jnp.concatenate([state[None], vectors * scale, volume]))
            return rows[1 : 1 + len(vectors)] * (1 / scale)

        first, last = (functools.partial(step.rhs, t) for t in step.times)
        system = shifted_system(step.algebra, first, step.before, 1 / step.h, self.levels(member))
        return Jacobians(
            functools.partial(on_vectors, first, step.before[0]),
            functools.partial(on_vectors, last, new[0]),
            functools.partial(on_vectors, system.solve, sparse(np.zeros(len(scale), new.dtype))),
        )


# Under jit, so that it is traced once for all the parts of all of a model's programs.
@functools.partial(jax.jit, static_argnums=0)
def _variational_rhs(
    field: Field, params: jax.Array, basis: jax.Array | None, t: jax.Array, augmented: jax.Array
) -> jax.Array:
    dimension = augmented.shape[1]
    if len(augmented) == 1:
        return field(t, augmented[0], params)[None]
    with derivative_needed("Exponents"):
        rate, linear = jax.linearize(lambda y: field(t, y, params), augmented[0])

    def images_of(directions: jax.Array) -> jax.Array:
        if basis is not None:
            directions = (basis * directions[:, None, :]).sum(axis=2)
        with derivative_needed("Exponents"):
            images = jax.vmap(linear)(directions)
        return images if basis is None else images * diagonal(basis)

    if not _is_full(augmented):
        return jnp.concatenate([rate[None], images_of(augmented[1:])])
    if dimension > _FEW_FOR_A_SPECTRUM:
        colours = diagonal_colours(field) if basis is None else np.arange(dimension)
        directions = directions_of(colours, augmented.dtype)
        volume = jnp.sum(directions * images_of(jnp.asarray(directions)))
        last = jnp.pad(volume[None, None], ((0, 0), (0, dimension - 1)))
        return jnp.concatenate([rate[None], images_of(augmented[1:-1]), last])
    images = images_of(axes := checkpoint_name(jnp.eye(dimension, dtype=augmented.dtype), SPARSE))
    tangents = sum(augmented[1:-1, index, None] * image for index, image in enumerate(images))
    volume = sum(images[index, index] for index in range(dimension)) * axes[:1]
    return jnp.concatenate([rate[None], tangents, volume])


def _is_full(augmented: jax.Array) -> bool:
    return len(augmented) == 1 + augmented.shape[1]


@functools.cache
def generic_frame(dimension: int) -> np.ndarray:
    """Orthonormal rows (dimension, dimension) in general position."""
    return np.linalg.qr(_directions(dimension))[0].T


@functools.cache
def _directions(dimension: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((dimension, dimension))


def initial_augmented_states(states: np.ndarray, count: int) -> np.ndarray:
    """Each state above `count` orthonormal tangent vectors, as (member, 1 + count, component).

    The vectors are in general position: a coordinate axis can lie in an invariant face for ever,
    and miss the largest exponent. A full set can miss nothing, so its first vectors are put in
    the face where the state's zeros are. They then tell the motion within that face apart from
    invasion by the absent species.
    """
    members, dimension = states.shape
    if count > (most := max(_ALWAYS_ALLOWED, _MOST_ENTRIES // dimension)):
        raise InputError(
            f"{count:,} Lyapunov exponents of {dimension:,} components are too many to compile, "
            f"and regimes and basins need them all. Use lyapunov, with n at most {most}."
        )
    augmented = np.empty((members, 1 + count, dimension))
    augmented[:, 0] = states
    if count:
        augmented[:, 1:] = generic_frame(dimension)[:count]
    if count == dimension and not states.all():
        directions = _directions(dimension)
        for absent in np.unique(states[(states == 0).any(axis=1)] == 0, axis=0):
            frame, size = np.zeros_like(directions), np.sum(~absent)
            frame[:size, ~absent] = np.linalg.qr(directions[:size, :size])[0].T
            frame[size:, absent] = np.linalg.qr(directions[size:, size:])[0].T
            augmented[((states == 0) == absent).all(axis=1), 1:] = frame
    if count == dimension:
        augmented[:, -1] = 0
    return augmented
