"""Redraws the five papers' figures, checks their numbers, and rewrites their pages' tables.

Further arguments, such as `--quick`, go to each paper's script. Needs only Python.
"""

import sys

import environment

SCRIPTS = (
    "klebanoff_hastings",
    "stone_he",
    "kara_can",
    "letellier_aziz_alaoui",
    "gross_ebenhoeh_feudel",
)


def main(arguments: list[str]) -> int:
    named = [argument for argument in arguments if argument in SCRIPTS]
    rest, failed = [argument for argument in arguments if argument not in SCRIPTS], []
    if {"-h", "--help"} & {*rest} and not named:
        print(f"{__doc__}\nTo run only some, name them first: {', '.join(SCRIPTS)}.")
        return 0
    for name in named or SCRIPTS:
        script = environment.ROOT / "scripts" / f"{name}.py"
        code = environment.run(str(script), *rest, extra="papers")
        if code in (2, 130):  # A wrong argument, or Ctrl-C.
            return code
        failed += [name] * (code != 0)
    if failed:
        print(f"Failed: {', '.join(failed)}.", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
