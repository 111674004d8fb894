"""jaxchain against its peers at matched error, and alone. docs/speed.md has the method.

python scripts/environment.py bench scripts/benchmark.py [PART ...]
"""

import importlib
import os
import subprocess
import sys

# A module of `benchmarks`, its function, and the arguments.
PARTS = {
    **{
        task: ("peers", "compare", task)
        for task in ("end-states", "spectra", "orbit-diagrams", "stiff", "large-models")
    },
    **{part: (part, "compare") for part in ("harvests", "maps", "noise")},
    "first-runs": ("peers", "first_runs"),
    "first-webs": ("webs", "first_results"),
    "large-spectrum": ("webs", "spectrum"),
    "patches": ("webs", "scaling"),
    "arithmetic": ("arithmetic", "share_of_peak"),
    "end-state-work": ("work", "end_states"),
    "gpu-counts": ("gpu", "counts"),
    "gpu": ("gpu", "times"),
    "gradients": ("gradients", "compare"),
    **{
        problem: ("continuation", "compare", problem)
        for problem in ("hopf-curve", "large-branch", "cycle-branch", "doubling-curve")
    },
    "atlas": ("continuation", "atlas"),
    "cycle-atlas": ("continuation", "cycle_atlas"),
    "seasonal-atlas": ("continuation", "seasonal_atlas"),
    "canard": ("continuation", "canard"),
    **{
        part: ("alone", part.replace("-", "_"))
        for part in (
            *("commands", "threads", "memory", "orbit-memory", "gradient-memory"),
            *("store-scaling", "store-cost", "basins", "competition-basins", "stiff-maps"),
            "periodic-orbits",
        )
    },
    "locate-double-hopf": (
        *("alone", "locate", "four-level-chain", "double-hopf"),
        {"p": (1, 2), "gamma": (0.5, 0.7)},
    ),
    "locate-doublings": ("alone", "locate", "hastings-powell", "period-doubling", {"b1": (2, 3.2)}),
}

if __name__ == "__main__":
    os.environ["JAXCHAIN_CACHE"] = "off"  # Or "with compiling" would hold only on a first run.
    chosen = sys.argv[1:] or list(PARTS)
    if not set(chosen) <= PARTS.keys():
        sys.exit(f"Choose parts from: {', '.join(PARTS)}")
    if len(chosen) == 1:
        if not chosen[0].startswith("gpu"):  # Every other figure is the CPU's, on any machine.
            os.environ.update(JAX_PLATFORMS="cpu", CUDA_VISIBLE_DEVICES="")
        module, function, *arguments = PARTS[chosen[0]]
        getattr(importlib.import_module(f"benchmarks.{module}"), function)(*arguments)
    else:
        # Each part has a process of its own, with its own cores, caches and peak memory.
        sys.exit(max(subprocess.call([sys.executable, __file__, part]) for part in chosen))
