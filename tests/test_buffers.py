"""What the Python API takes, and what it hands out."""

import array

import numpy as np
import pytest
from bitarray import bitarray, frozenbitarray

import kdel
from kdel.codes import SCHEMES


@pytest.mark.parametrize(
    "data",
    [
        bytearray(b"abc"),
        array.array("H", [1, 2]),
        np.arange(12).reshape(3, 4).T,
        np.zeros((0, 3)),
        np.ones(2, [("O", "u1"), ("Other", "f4")]),
        bitarray("10110010"),
        bitarray("10110010", endian="little"),
        memoryview(bitarray("101100101"))[:1],
    ],
)
def test_any_buffer_is_its_bytes(data):
    assert kdel.decode(kdel.encode(data)) == memoryview(data).tobytes()


@pytest.mark.parametrize("data", [bitarray("101"), frozenbitarray("1" * 9), memoryview(bitarray("101"))])
def test_a_bitarray_that_ends_inside_a_byte_is_refused(data):
    with pytest.raises(kdel.InputError, match="whole bytes"):
        kdel.encode(data)


@pytest.mark.parametrize("data", [np.array([b"a", 1], object), np.zeros(2, [("a", "u1"), ("b", object)])])
@pytest.mark.parametrize("call", [kdel.encode, kdel.decode])
def test_objects_are_refused(call, data):
    with pytest.raises(kdel.InputError, match="addresses"):
        call(data)


def test_a_stream_that_lost_bits_decodes_as_a_bitarray():
    received = bitarray(kdel.encode(b"hello"))
    del received[400:403]
    assert kdel.decode(received) == b"hello"


@pytest.mark.parametrize("scheme", SCHEMES)
def test_parts_can_be_changed_without_harm(scheme):
    parts = dict(kdel.code(8, 1, scheme).parts)
    kdel.code(8, 1, scheme).parts.clear()
    assert kdel.code(8, 1, scheme).parts == parts != {}
