"""What the papers' scripts share: their command line, their panels, and their page."""

import argparse
import re
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, TypeVar

import matplotlib.pyplot as plt
import numpy as np
from claims import Claim, table, tables
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.typing import ArrayLike

import jaxchain as jc

T = TypeVar("T")
Step = Callable[[], None]

ROOT = Path(__file__).resolve().parent.parent
BLUE, RED, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "0.6"
MARK = "<!-- The script writes everything below. -->\n"
_STYLE = {"font.size": 10, "axes.titlesize": 10, "axes.formatter.useoffset": False}
_SYMBOL = re.compile(r"\b(mu|[a-dfmwxyzCEFXλ])(\d)\b")


class Paper:
    """A page in docs/, a folder in figures/, and the steps that fill them.

    A step makes claims, and draws at most one picture, which is saved under the step's name.
    """

    def __init__(self, name: str) -> None:
        self.name, self.quick = name, False
        self.steps: dict[str, Step] = {}
        self.claims: list[Claim] = []
        self._tables: list[str] = []

    def step(self, function: Step) -> Step:
        self.steps[function.__name__.replace("_", "-")] = function
        return function

    def size(self, full: T, quick: T) -> T:
        return quick if self.quick else full

    def claim(self, what: str, printed: str, computed: ArrayLike, *check: Any, **more: Any) -> None:
        """`check` is the independent value and its tolerance."""
        self.claims.append(Claim(what, computed, *check, printed=printed, **more))

    def value(self, what: str, computed: ArrayLike, *check: Any) -> None:
        """The same for what the paper does not print."""
        self.claims.append(Claim(what, computed, *check))

    def table(self, title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
        self._tables.append(table(title, header, rows))

    def run(self, out: Path, *, quick: bool, only: Sequence[str] = ()) -> list[Claim]:
        """Returns the claims that failed their check. Only a whole run writes the page."""
        self.quick, self.claims, self._tables = quick, [], []
        folder = out / "figures" / self.name
        folder.mkdir(parents=True, exist_ok=True)
        plt.close("all")  # Or a step that draws nothing would save someone else's figure.
        for name in only or self.steps:
            started = time.perf_counter()
            with plt.rc_context(_STYLE):
                self.steps[name]()
                if plt.get_fignums():
                    _finished(plt.gcf()).savefig(folder / f"{name}.png", dpi=self.size(140, 50))
            plt.close("all")
            print(f"{self.name}: {name}, {time.perf_counter() - started:.0f} s", flush=True)
        written = "".join(tables(self.claims) + self._tables)
        if only:
            print(written)
        else:
            page = Path("docs", f"{self.name}.md")
            text = (ROOT / page).read_text(encoding="utf-8").partition(MARK)[0]
            (out / "docs").mkdir(exist_ok=True)
            (out / page).write_text(text + MARK + written, encoding="utf-8")
        return [claim for claim in self.claims if not claim.holds]

    def main(self, description: str | None) -> int:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--quick", action="store_true", help="coarse pictures, in build/")
        parser.add_argument("--out", type=Path, help="the folder that gets figures/ and docs/")
        parser.add_argument("--only", nargs="+", choices=self.steps, default=(), metavar="STEP")
        parser.epilog = f"The steps: {', '.join(self.steps)}."
        arguments = parser.parse_args()
        out = arguments.out or (ROOT / "build" if arguments.quick else ROOT)
        plt.switch_backend("agg")
        try:
            failed = self.run(out, quick=arguments.quick, only=arguments.only)
        except OSError as error:
            sys.exit(f"Could not write the results: {error}. Name another folder with --out.")
        except KeyboardInterrupt:
            return 130
        for claim in failed:
            print(f"FAILED: {claim.what}: {claim.shown}, not {claim.truth}", file=sys.stderr)
        print(f"{self.name}: {len(self.claims)} values, {len(failed)} failed. See {out}.")
        return 1 if failed else 0


def panels(layout: str, *titles: str, solid: str = "", size: tuple[float, float]) -> list[Any]:
    """Axes by letter, in a layout such as "ab;cc". Those in `solid` have three dimensions."""
    keywords: Any = {letter: {"projection": "3d"} for letter in solid}
    figure = plt.figure(figsize=size, layout="constrained")
    axes = figure.subplot_mosaic(layout, per_subplot_kw=keywords)
    for letter, title in zip(sorted(axes), titles or [""] * len(axes), strict=True):
        axes[letter].set_title(f"({letter}) {title}" if len(axes) > 1 else title, loc="left")
    return [axes[letter] for letter in sorted(axes)]


def relabel(ax: Any, names: dict[str, str]) -> None:
    """Put the legend in the paper's words. An empty text drops its entry."""
    for text in ax.get_legend().get_texts() if ax.get_legend() else ():
        text.set_text(names.get(text.get_text(), text.get_text()))


def orbit(model: jc.Model, start: float, end: float, samples: int = 4000) -> Any:
    return jc.simulate(model, np.linspace(start, end, samples))


def centres(bounds: tuple[float, float], count: int) -> np.ndarray:
    """Of so many equal cells."""
    return np.linspace(*bounds, 2 * count + 1)[1::2]


def along(points: Sequence[jc.Point], name: str) -> list[float]:
    return [point.params[name] for point in points]


def textbook_l1(hopf: jc.Point) -> float:
    """Kuznetsov's first Lyapunov coefficient, which is divided by the frequency."""
    return hopf.coefficients["l1"] / hopf.frequencies[0]


def regime(result: Any) -> str:
    return str(result.regime.flag_meanings.split()[result.regime.item()])


def is_in(result: Any, name: str) -> Any:
    return result.regime == result.regime.flag_meanings.split().index(name)


def failures_expected() -> AbstractContextManager[Any]:
    """For pictures that show the members that fail."""
    return warnings.catch_warnings(action="ignore", category=jc.JaxchainWarning)


def _finished(figure: Figure) -> Figure:
    """One legend for all panels, and symbols as a journal sets them."""
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        ax.set_title("")
        if legend := ax.get_legend():
            texts = [text.get_text().replace("\n", " ") for text in legend.get_texts()]
            entries = entries | dict(zip(texts, legend.legend_handles, strict=True)) | entries
            legend.remove()
        if ax.name == "3d":
            ax.set_box_aspect((1, 1, 1), zoom=0.9)
            ax.locator_params(nbins=5 if ax.bbox.width > 3.5 * figure.dpi else 4)
            ax.locator_params("x", prune="both")  # Or its end meets that of y.
    entries.pop("", None)
    if entries:
        room = int(12 * figure.get_figwidth() / (7 + max(map(len, entries))))
        rows = -(-len(entries) // max(room, 1))
        place: dict[str, Any] = {"loc": "outside lower center", "ncols": -(-len(entries) // rows)}
        for line in figure.legend(entries.values(), entries, frameon=False, **place).get_lines():
            line.set_linewidth(max(line.get_linewidth(), 1))
    for text in figure.findobj(Text):
        text.set_text(_typeset(text.get_text()))
    return figure


def _typeset(text: str) -> str:
    text = _SYMBOL.sub(lambda found: found[1] + chr(0x2080 + int(found[2])), text)
    return re.sub(r"\bgamma\b", "Γ", re.sub(r"\bmu(?![a-z])", "μ", text))
