"""Past each limit comes a refusal, in a process whose memory and processor time are capped."""

import json
import sys
import zipfile

import pytest
from problems import python

CAPPED = """
import json, resource, sys
import jaxchain as jc, psutil
from jaxchain._cli import main
jc.simulate(jc.load("lorenz"), 1)
space = psutil.Process().memory_info().vms + 2**30
resource.setrlimit(resource.RLIMIT_AS, (space, space))
seconds = int(sum(resource.getrusage(resource.RUSAGE_SELF)[:2])) + 60
resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
for line in json.loads(sys.argv[1]):
    try:
        main(["simulate", "--time", "1", *line.split()])
    except SystemExit as stop:
        print(f"<exit {stop.code}>", file=sys.stderr)
"""
DOUBLING = "".join(f"f{n + 1}(u)=f{n}(u+1)*f{n}(u*u)\n" for n in range(60))
CHAINED = "".join(f"f{n + 1}(u)=f{n}(u)\n" for n in range(5000))
MODELS = {
    "#" * 2**21: "larger than 1 MB",
    "x'=" + "(" * 200_000: "more than 100 deep",
    "x'=" + "-" * 200_000 + "x": "more than 100 deep",
    f"f0(u)=u\n{CHAINED}x'=f5000(x)": "more than 100 deep",
    f"f0(u)=u\n{DOUBLING}x'=f60(x)": "50,000 operations",
    "x'=sum(1,1e12)of(sum(1,1e12)of(1))": "500,000 symbols",
    "x[1..999999999]'=1": "20,000 statements",
    "x[1..2001]'=1": "2,000 equations",
    "x'=1\npar " + "[" * 500_000: "not a name",
    "x'=1\nint" + " " * 500_000 + "?": "line 2",
    "x'=1\n" + "a" * 500_000: "Cannot read this",
}
ARGUMENTS = {
    "lorenz --vary x=1:2:1e6 --vary y=1:2:1e6 --store run.zarr": "the limit is 100,000,000,000",
    "lorenz --vary x=1:2:1e4 --vary y=1:2:1e4": "Give a store",
    "lorenz --members huge.csv": "larger than 256 MB",
    "lorenz --members packed.xlsx": "unpacks to over 256 MB",
}


@pytest.mark.skipif(sys.platform != "linux", reason="The caps are Linux's.")
@pytest.mark.slow
def test_refusals_under_a_cap(tmp_path):
    for number, text in enumerate(MODELS):
        (tmp_path / f"{number}.ode").write_text(text)
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**32)
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED, True, 1) as book:
        book.writestr("xl/worksheets/sheet1.xml", bytes(2**28 + 1))
    lines = [*(f"{number}.ode" for number in range(len(MODELS))), *ARGUMENTS]
    done = python("-c", CAPPED, json.dumps(lines), cwd=tmp_path)
    assert done.returncode == 0, done.stderr[-2000:]
    *errors, _ = done.stderr.split("<exit 2>")
    for error, expected in zip(errors, [*MODELS.values(), *ARGUMENTS.values()], strict=True):
        assert expected in error and len(error) < 600
    assert not (tmp_path / "run.zarr").exists()
