"""Writes atlas.png and atlas.nc: the Hastings-Powell chain's regimes and bifurcation curves.

Further arguments go to `jaxchain atlas`, as in `--set b1=4` or `--plot other.png`.
"""

import sys

import environment

COMMAND = (
    "atlas hastings-powell --vary d1=0.1:1.1 --vary d2=0.002:0.024 "
    "--engine fused --out atlas.nc --plot atlas.png"
)

if __name__ == "__main__":
    sys.exit(environment.run("-m", "jaxchain", *COMMAND.split(), *sys.argv[1:]))
