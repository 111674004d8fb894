"""Jumps, maps and noise as text: what they mean, and what is refused."""

import pytest

import jaxchain as jc


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x' = 0; y' = 0; every 2: x = y, y = x; x(0) = 1; y(0) = 5", [5, 1]),
        ("x' = 1; at 1/2, max(1, 2): x = min(x, 0.25); x(0) = 0", [1.25]),
        ("x' = -1; when x < 1: x = x + 2; x(0) = 1.5", [2.5]),
        ("x' = 1; n' = 0; when sin(4*x) == 0: n = n + 1; x(0) = 0.1; n(0) = 0", [3.1, 3]),
        ("x(t+1) = x(t) + y; y(t + 1) = x; x(0) = 1; y(0) = 1", [5, 3]),
        ("at = 2; when = at*t; every' = when; every(0) = 0", [9]),
    ],
)
def test_meanings(text, expected):
    assert jc.simulate(jc.parse(text), 3).state.values == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x' = 1; every T: x = 0", "Unknown parameter 'T'"),
        ("x' = 1; every 1: r = 2; r = 1", "sets only components"),
        ("x' = 1; every 1 x = 0", "needs a colon"),
        ("x' = 1; when x: x = 0", "Write a jump as"),
        ("x' = 1; every 1: x = 0, x = 1", "two new values"),
        ("x' = w*u; wiener w, u", "may only be multiplied"),
        ("x(t+1) = x*exp(w); wiener w", "map for the logarithm"),
        ("x' = 1; wiener w; every 1: x = w", "no value at an instant"),
        ("x' = x*(1 - x(t - 15))", "is a delay"),
        ("x(t+1) = x(t-1)", "a component of its own"),
        ("x' = r(t - 15); r = 1", r"write \* before"),
        ("x(t+1) = x; y' = x; y(0) = 1", "mix rates"),
        ("x' = w; wiener w; when x > 1: x = 0", "noise"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(jc.InputError, match=message):
        jc.parse(f"{text}; x(0) = 1")
