"""Properties of the expression parser. Python's own grammar is the truth for plain equations."""

import math
import warnings

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import jaxchain as jc
from jaxchain._model.parser.build import from_file
from jaxchain._model.parser.statements import Statements
from jaxchain._model.parser.tape import Tape

VALUES = {"a": 1.25, "b": -0.75, "lambda_": 2.5}
PYTHONS = {name: getattr(math, name) for name in ("sin", "exp", "tanh", "sqrt", "atan")}
PYTHONS |= {"abs": abs, "max": max, "min": min, "pi": math.pi}


def larger(parts):
    sign = st.sampled_from(["+", " - ", "*", " / ", "^", "**", "*-", "^-"])
    function = st.sampled_from(["sin", "exp", "tanh", "sqrt", "atan", "abs", "", "-"])
    return st.one_of(
        st.builds("{}{}{}".format, parts, sign, parts),
        st.builds("{}({})".format, function, parts),
        st.builds("{}({}, {})".format, st.sampled_from(["max", "min"]), parts, parts),
        st.builds("-{}".format, parts),
    )


atoms = st.sampled_from([*VALUES, "pi", "2.", "3.0", ".5", "1e-1", "1.5E+0"])
expressions = st.recursive(atoms, larger, max_leaves=8)


def pythons_value(text):
    try:
        value = eval(text.replace("^", "**"), PYTHONS | VALUES)
    except (ArithmeticError, ValueError, TypeError):
        value = math.nan
    assume(isinstance(value, float) and abs(value) < 1e6 and "**" not in text.partition("**")[2])
    return value


@given(expressions)
@settings(max_examples=400)
def test_an_expression_means_what_it_does_in_python(text):
    expected = pythons_value(text)
    statements = Statements(f"x' = {text}", "text", is_xpp=False)
    tape, [equation] = Tape(statements, [*VALUES], 0), statements.of_kind("state")
    traced = tape.formula([equation])(0.0, np.zeros(1), VALUES)[0]
    assert [tape.value_of(equation, VALUES), traced] == pytest.approx([expected] * 2, 1e-9, 1e-12)


PIECES = "x y a f t 1 0 2.5 1e999 ' = ( ) , + - * / ^ < & ! @ [ ] .. j % # \\ ; \0 é { i'"
WORDS = "if then else sum of shift sin max delay par init aux number done total dx/dt x(0)= [1..3]"
soup = st.lists(st.sampled_from([*PIECES.split(), *WORDS.split(), " ", "\n"]), max_size=14)
SOUND = "par a=1\nf(u,v)=u*if(v>0)then(v)else(a)\nw[1..2]=sum(0,[j])of(i')\nx'=f(x,w2)\nx(0)=1\n"


@st.composite
def damaged(draw):
    at, cut = draw(st.integers(0, len(SOUND))), draw(st.integers(0, 3))
    return SOUND[:at] + "".join(draw(soup)[:2]) + SOUND[at + cut :]


@pytest.mark.parametrize("name", ["fuzzed.ode", "fuzzed.txt"])
@given(
    text=st.one_of(st.text(max_size=30), soup.map("".join).map("x(0)=1\nx'=".__add__), damaged())
)
@settings(max_examples=250)
def test_any_text_gives_a_model_or_a_clear_error(tmp_path_factory, name, text):
    (path := tmp_path_factory.getbasetemp() / name).write_bytes(text.encode())
    try:
        with warnings.catch_warnings(action="ignore", category=jc.JaxchainWarning):
            assert from_file(path).state
    except jc.InputError as error:
        assert name in str(error) and str(error).endswith((".", "?")) and len(str(error)) < 900
