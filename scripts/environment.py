"""Makes the project's virtual environment, .venv, on first use. Needs only Python."""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
FOLDER = ROOT / ".venv"
PYTHON = FOLDER / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
OLDEST_PYTHON = (3, 11)


def run(*arguments: str, extra: str = "", cwd: "Path | None" = None) -> int:
    """Run the environment's Python, with jaxchain and extras such as "lint,test" installed."""
    try:
        _install(extra)
        return subprocess.call([str(PYTHON), *arguments], cwd=cwd, env=variables())
    except KeyboardInterrupt:
        return 130


def variables() -> dict[str, str]:
    """The environment variables for packages that were installed with `--no-compile`.

    Most of their modules are never imported, and compiling them all takes longer than the rest
    of the installation. Python must then be free to keep the bytecode of those that are.
    """
    return {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}


def _install(extra: str) -> None:
    stamps = [FOLDER / f"installed-{name or 'jaxchain'}" for name in extra.split(",")]
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    if PYTHON.exists() and all(s.exists() and s.read_text() == wanted for s in stamps):
        return
    if sys.version_info < OLDEST_PYTHON:
        sys.exit(f"jaxchain needs Python 3.11 or newer, and this is {sys.version.split()[0]}.")
    print(f"Installing into {FOLDER}. This happens once.", file=sys.stderr, flush=True)
    try:
        if not (PYTHON.exists() and any(FOLDER.glob("*/pip*"))):
            venv.create(FOLDER, with_pip=True, symlinks=os.name != "nt")
        pip = [str(PYTHON), "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
        # heyoka's newest source release would otherwise be built, which needs its C++ library.
        package = ["--only-binary", "heyoka", "--editable", f".[{extra}]" if extra else "."]
        subprocess.run([*pip, "--no-compile", *package], check=True, cwd=ROOT)
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"Could not set up {FOLDER}: {error}\nMend the cause above, and run this again.")
    for stamp in stamps:
        stamp.write_text(wanted)


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit("Usage: python scripts/environment.py EXTRA[,EXTRA] ARGUMENTS-FOR-PYTHON...")
    sys.exit(run(*sys.argv[2:], extra=sys.argv[1]))
