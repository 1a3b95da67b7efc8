import contextlib
import json
import struct

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from sinclair.clients import wire

JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.text(max_size=4) | st.just("<i2"),
    lambda inner: st.lists(inner, max_size=3),
)


@given(
    arrays.arrays(
        st.sampled_from([*sorted(wire.DTYPES), ">i2", ">c8"]), arrays.array_shapes(min_side=0)
    ),
    st.text(),
)
def test_any_array_comes_back_and_starts_on_a_multiple_of_eight(array, name):
    message = wire.encode({"name": name}, array.T)
    header, found = wire.decode(message)
    assert (len(message) - array.nbytes) % 8 == 0
    assert header["name"] == name
    np.testing.assert_array_equal(found, array.T)


@given(JSON, JSON, st.binary(max_size=8), st.integers(-2, 2))
def test_any_message_decodes_or_gets_a_wire_error(dtype, shape, payload, slip):
    text = json.dumps({"dtype": dtype, "shape": shape}).encode()
    with contextlib.suppress(wire.WireError):
        _, array = wire.decode(struct.pack("<I", len(text) + slip) + text + payload)
        assert array.nbytes == len(payload) - slip
