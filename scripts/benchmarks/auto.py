"""The benchmark's continuation problems, as AUTO-07p computes them.

It needs gfortran and AUTO: Debian's package auto-07p, or a build that AUTO_DIR names. Each model
has its Jacobian typed out, and each run has a tolerance of 1e-10.
"""

import os
import shutil
import subprocess
from pathlib import Path

OBJECTS = sorted(Path(os.environ.get("AUTO_DIR", "/usr/lib/auto-07p")).glob("lib/*.o"))
IS_INSTALLED = bool(OBJECTS and shutil.which("gfortran"))

_PROGRAM = """
subroutine func(n, u, icp, par, ijac, f, dfdu, dfdp)
  implicit double precision (a-h, o-z)
  dimension u(n), icp(*), par(*), f(n), dfdu(n, n), dfdp(n, *)
  {field}
end subroutine
subroutine stpnt(n, u, par, t)
  implicit double precision (a-h, o-z)
  dimension u(n), par(*)
  {start}
end subroutine
""" + "".join(f"subroutine {name}\nend subroutine\n" for name in ("bcnd", "icnd", "fopt", "pvls"))

CHAIN = _PROGRAM.format(
    start="par(1:2) = [2d0, 0.01d0]; u = [0.75d0, 0.125d0, 13.75d0]",
    field="""
  x = u(1); y = u(2); z = u(3)
  g = 5 * x / (1 + par(1) * x); h = 0.1d0 * y / (1 + 2 * y)
  f = [x * (1 - x) - g * y, (g - 0.4d0) * y - h * z, (h - par(2)) * z]
  if (ijac == 0) return
  gx = 5 / (1 + par(1) * x)**2; hy = 0.1d0 / (1 + 2 * y)**2
  dfdu(1, :) = [1 - 2 * x - gx * y, -g, 0d0]
  dfdu(2, :) = [gx * y, g - 0.4d0 - hy * z, -h]
  dfdu(3, :) = [0d0, hy * z, h - par(2)]
  if (ijac == 1) return
  dfdp(:, 1) = [gx * x * x * y, -gx * x * x * y, 0d0]
  dfdp(:, 2) = [0d0, 0d0, -z]""",
)

BRUSSELATOR = _PROGRAM.format(
    start="par(1) = 4; u = 2",
    field="""
  m = n / 2; b = par(1); du = 0.008d0 * (m + 1)**2; dv = du / 2
  f(:m) = du * (eoshift(u(:m), 1, 2d0) + eoshift(u(:m), -1, 2d0) - 2 * u(:m)) + 2 - u(:m)
  f(m+1:) = dv * (eoshift(u(m+1:), 1, b / 2) + eoshift(u(m+1:), -1, b / 2) - 2 * u(m+1:))
  f = f + [u(:m)**2 * u(m+1:) - b * u(:m), b * u(:m) - u(:m)**2 * u(m+1:)]
  if (ijac == 0) return
  dfdu = 0
  do i = 1, m
    j = i + m
    dfdu(i, [i, j]) = [2 * u(i) * u(j) - b - 1 - 2 * du, u(i)**2]
    dfdu(j, [i, j]) = [b - 2 * u(i) * u(j), -u(i)**2 - 2 * dv]
    if (i == m) exit
    dfdu(i, i + 1) = du; dfdu(i + 1, i) = du; dfdu(j, j + 1) = dv; dfdu(j + 1, j) = dv
  end do
  if (ijac == 1) return
  dfdp(:, 1) = [-u(:m), u(:m)]
  dfdp([m + 1, n], 1) = dfdp([m + 1, n], 1) + dv / 2""",
)

# AUTO takes no time in a field, so an oscillator stands for the seasons. It starts from the
# unforced equilibrium at b0 = 0.4.
SEASONS = _PROGRAM.format(
    start="""w = 8 * atan(1d0); par([1, 2, 11]) = [0d0, 0.4d0, 1d0]
  u = [0.4d0, 0.24d0, sin(w * t), cos(w * t)]""",
    field="""
  x = u(1); y = u(2); s = u(3); c = u(4); w = 8 * atan(1d0)
  b = par(2) * (1 + par(1) * c); g = 2 * w * x / (b + x); gap = 1 - s * s - c * c
  f = [w * x * (1 - x) - g * y, (g - w) * y, s * gap + w * c, c * gap - w * s]
  if (ijac == 0) return
  gx = 2 * w * b / (b + x)**2; gb = g * y / (b + x)
  dfdu(1, :) = [w * (1 - 2 * x) - gx * y, -g, 0d0, gb * par(1) * par(2)]
  dfdu(2, :) = [gx * y, g - w, 0d0, -gb * par(1) * par(2)]
  dfdu(3, :) = [0d0, 0d0, gap - 2 * s * s, w - 2 * s * c]
  dfdu(4, :) = [0d0, 0d0, -w - 2 * s * c, gap - 2 * c * c]
  if (ijac == 1) return
  dfdp(:, 1) = [gb, -gb, 0d0, 0d0] * par(2) * c
  dfdp(:, 2) = [gb, -gb, 0d0, 0d0] * (1 + par(1) * c)""",
)

_SHARED = "IPS=1, JAC=1, ILP=1, ISP=2, NMX=10000, NPR=10000, IID=0, DSMIN=1e-8"
_TOLERANCES = "EPSL=1e-10, EPSU=1e-10, EPSS=1e-8"
_FORCED = "NDIM=4, IPS=2, NTST=12, NCOL=6, EPSS=1e-11"  # The quickest that gives all its digits.
_HOPF, _END, _CYCLE_FOLD, _DOUBLING = 3, 4, 5, 7  # The last digit of a point's type.


class Program:
    """A model, compiled and linked in `folder`."""

    def __init__(self, source: str, folder: Path) -> None:
        self._folder = folder
        (folder / "model.f90").write_text(source)
        command = ["gfortran", "-O2", "-fopenmp", "model.f90", *map(str, OBJECTS), "-o", "model"]
        subprocess.run(command, cwd=folder, check=True)

    def hopf_points(self, dimension: int, high: float) -> list[float]:
        """On the branch from the model's start, as its first parameter rises to `high`."""
        rows = self._run(f"NDIM={dimension}, ICP=[1], DS=0.01, DSMAX=0.2, UZSTOP={{1: {high}}}")
        (self._folder / "fort.8").replace(self._folder / "s.branch")
        return [row[4] for row in rows if row[2] == _HOPF]

    def hopf_curve(self, bounds: tuple[float, float]) -> list[float]:
        """The second parameter at each end of the curve through the branch's Hopf point."""
        start = f"NDIM=3, ICP=[1, 2], ISW=2, s='branch', IRS=2, UZSTOP={{1: {list(bounds)}}}"
        ends = [self._run(f"{start}, DS={step}, DSMAX=0.2")[-1] for step in (0.01, -0.01)]
        assert all(abs(end[2]) % 10 == _END for end in ends), "AUTO stopped short of a bound."
        return [end[9] for end in sorted(ends, key=lambda end: end[4])]

    def cycle_points(self, high: float) -> list[float]:
        """The folds and doublings of the cycles from the branch's Hopf point."""
        start = f"NDIM=3, IPS=2, ICP=[1, 11], s='branch', IRS=2, UZSTOP={{1: {high}}}"
        rows = self._run(f"{start}, NTST=50, NCOL=4, DS=0.01, DSMAX=0.02")
        return [row[4] for row in rows if abs(row[2]) in (_CYCLE_FOLD, _DOUBLING)]

    def prepare_doubling(self) -> None:
        """Finds the forced cycle's first doubling, and the data that its curve starts from."""
        self._run(f"{_FORCED}, ICP=[1, 11], DS=0.01, DSMAX=0.1, STOP=['PD1']")
        (self._folder / "fort.8").replace(self._folder / "s.branch")
        self._run(f"{_FORCED}, ICP=[1, 2, 11], ISW=2, s='branch', IRS='PD1', DS=0.01")
        (self._folder / "fort.8").replace(self._folder / "s.doubling")

    def doubling_curve(self, strongest: float) -> list[float]:
        """The second parameter at each end of that curve, where the first is the `strongest`."""
        start = f"{_FORCED}, ICP=[1, 2, 11], ISW=2, s='doubling', IRS='EP1', DSMAX=0.3"
        stop = f"UZSTOP={{1: {strongest}}}"
        ends = [self._run(f"{start}, {stop}, DS={step}")[-1] for step in (0.05, -0.05)]
        assert all(abs(end[2]) % 10 == _END for end in ends), "AUTO stopped short of a bound."
        return sorted(end[10] for end in ends)

    def _run(self, constants: str) -> list[list[float]]:
        subprocess.run(
            [self._folder / "model"],
            input=f"{_SHARED}\n{_TOLERANCES}\n{constants}\n".encode(),
            cwd=self._folder,
            env={**os.environ, "OMP_NUM_THREADS": "1"},
            capture_output=True,
            check=True,
        )
        rows = map(str.split, (self._folder / "fort.7").read_text().splitlines())
        return [[*map(float, row)] for row in rows if row and row[0] != "0"]
