import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxchain as jc
from jaxchain._model.layout import Layout


@given(st.dictionaries(st.text(min_size=1), st.floats(allow_nan=False), min_size=1), st.data())
def test_flat_vectors_hold_each_value_at_the_position_of_its_name(values, data):
    names = tuple(data.draw(st.permutations(list(values))))
    split = data.draw(st.integers(1, len(names)))
    layout = Layout(
        *(tuple((name, ()) for name in part) for part in (names[:split], names[split:]))
    )
    state, params = layout.flat_state(values), layout.flat_params(values)
    assert layout.named_state(state) | layout.named_params(params) == values
    assert {name: [*state, *params][layout.places(name)] for name in values} == values
    assert all(state[layout.component_index(n)] == values[n] for n in layout.components)
    assert all(params[layout.parameter_index(n)] == values[n] for n in layout.parameters)


def test_an_unknown_name_gets_the_nearest():
    with pytest.raises(jc.InputError, match="Did you mean 'prey'"):
        Layout((("prey", ()), ("predator", ())), (("K", ()),)).component_index("pray")
