"""Installs jaxchain as a user would, and runs the README's atlas outside the checkout.

With no argument it checks the wheel, on Python 3.13 if that is installed, and runs the engine's
tests against it: a newer Python gets a newer JAX. `--every` checks both the wheel and the last
commit's git URL, on this Python and on 3.13. Needs only Python.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import atlas
from environment import ROOT, variables

VERDICT = """
import jax, jaxchain as jc, sys
result = jc.open("atlas.nc")
assert jc.__file__.startswith(sys.prefix), jc.__file__
assert result.engine == "fused" and result.regime.shape == (128, 128)
names = result.regime.flag_meanings.split()
along = result.regime.sel(d1=[0.33, 0.6, 1], d2=0.01, method="nearest").values
assert [names[code] for code in along] == ["chaos", "cycle", "steady"], along
assert (result.regime == names.index("undecided")).mean() < 0.005
corners = [point for curve in jc.branches(result) for point in curve.points("zero-hopf")]
misses = [abs(p.params["d1"] - 5 / 6) + abs(p.params["d2"] - 2 / 115) for p in corners]
assert len(misses) == 4 and max(misses) < 1e-9, misses
# The tests give XLA cheaper options, so here the diffrax engine runs with a user's.
chain = jc.load("hastings-powell")
ends = jc.simulate(chain, 100, {"b1": [2, 2.5, 3]}, engine="diffrax").state.values
assert abs(ends[2] - [0.972542315206, 0.022225370159, 8.379398989251]).max() < 1e-6, ends
assert (jc.simulate(chain, 100, engine="diffrax").state.values == ends[2]).all()
print("It works on Python", sys.version.split()[0], "with JAX", jax.__version__)
"""
ENGINE_TESTS = ("backends", "integrate/test_engines.py", "integrate/test_taylor.py")
_OURS = ("PYTHONPATH", "JAXCHAIN_TEST_CACHE")  # They would bring in the checkout, or its code.


def newer_python() -> str | None:
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    for found in (shutil.which("python3.13"), *pyenv.glob("versions/3.13*/bin/python")):
        if found and subprocess.run([found, "-V"], capture_output=True).returncode == 0:
            return str(found)
    return None


def source_in(folder: Path) -> str:
    """A copy, for pip to build the wheel from, so that no litter is left in the checkout."""
    source = folder / "source"
    shutil.copytree(ROOT / "jaxchain", source / "jaxchain")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    return source.as_uri()


def _program(environment: Path, name: str) -> Path:
    return environment / ("Scripts" if os.name == "nt" else "bin") / name


def check(python: str, url: str, *, with_tests: bool) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        clean = {key: value for key, value in variables().items() if key not in _OURS}
        clean["JAXCHAIN_CACHE"] = str(folder / "cache")

        def run(program: str, *arguments: str | Path) -> None:
            line = [_program(folder / "env", program), *arguments]
            subprocess.run(line, check=True, cwd=folder, env=clean)

        subprocess.run([python, "-m", "venv", folder / "env"], check=True)
        extras = ["hypothesis", "pytest"] * with_tests
        run("pip", "install", "--quiet", "--no-compile", url, *extras)
        run("jaxchain", *atlas.COMMAND.split())
        run("python", "-c", VERDICT)
        if with_tests:
            tests = [ROOT / "tests" / name for name in ENGINE_TESTS]
            run("pytest", "--quiet", "-p", "no:cacheprovider", *tests)


def main(arguments: list[str]) -> None:
    if arguments not in ([], ["--every"]):
        sys.exit(__doc__)
    newer = newer_python()
    if not newer:
        print("Python 3.13 is not installed, so only this Python is checked.")
    with tempfile.TemporaryDirectory() as folder:
        source = source_in(Path(folder))
        if not arguments:
            return check(newer or sys.executable, source, with_tests=bool(newer))
        for python in filter(None, (sys.executable, newer)):
            for url in (source, f"git+{ROOT.as_uri()}"):
                check(python, url, with_tests=False)


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except subprocess.CalledProcessError as error:
        sys.exit(f"This failed: {' '.join(map(str, error.cmd))}")
