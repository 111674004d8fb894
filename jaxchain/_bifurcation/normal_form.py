"""The normal form of a point, in coordinates of the user's choice."""

from jaxchain._util.errors import InputError

from .normal_forms.coefficients import zero_hopf
from .results.point import Point, record_of


def normal_form(point: Point, *, r: str | None = None, z: str | None = None) -> dict[str, float]:
    """The point's `coefficients`. At a zero-Hopf point they are those of

        r' = g110 r z + g210 r z^2 + g021 r^3
        z' = f200 z^2 + f011 r^2 + f300 z^3 + f111 r^2 z

    and `r` and `z` may name components: r is then the amplitude of the one, and z the shift of
    the other. By default both are coordinates along eigenvectors of length 1.

    An invariant plane makes f011 zero. If f200 is zero too, the result has the `a`, `b` and `c` of
    r' = r z + a r z^2 - r^3, z' = -b r^2 z - c z^3 (Klebanoff and Hastings, J. Math. Biol. 32,
    1994), which do not depend on the choice of r and z.
    """
    if not isinstance(point, Point) or point.kind == "equilibrium":
        raise InputError("normal_form needs a bifurcation point. Take one of branch.points().")
    record = record_of(point)
    if record.orbit is not None and (record.multipliers is None or not point.coefficients):
        raise InputError(
            f"No normal form is computed at a {point.kind} point. "
            "A cycle has multipliers, and a connection has coefficients."
        )
    if r is None and z is None:
        return point.coefficients
    if point.kind != "zero-hopf":
        raise InputError(
            f"r and z are coordinates at a zero-Hopf point, and this is a {point.kind} point."
        )
    indices = [
        None if name is None else record.source.layout.component_index(name) for name in (r, z)
    ]
    singularity = record.singularity()
    return zero_hopf(singularity, *indices) if singularity.is_simple else point.coefficients
