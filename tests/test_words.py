"""Words as people save them."""

import gzip

import numpy as np
import pytest

import kdel
from kdel.text import read_lines
from kdel.words import read_words


def symbols(data):
    data = data.encode() if isinstance(data, str) else data
    return [word.symbols for word in read_words(read_lines(data[at : at + 3] for at in range(0, len(data), 3)))]


@pytest.mark.parametrize(
    "text",
    [
        "101\n0011\n",
        "101\r\n0011",
        "101\r0011\r",
        "\n# a note\n  101  \n\n\t0011\n\n",
        "0b101\n0B0011\n",
        "1 0 1\n0,0, 1_1\n",
        "[1, 0, 1]\n[0 0\n 1 1]\n",
        "array([1, 0, 1], dtype=uint8)\n[0. 0. 1. 1.]\n",
        "[[1 0 1]\n [0 0 1 1]]\n",
        "\ufeff101\n\ufeff0011\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-16-be", "gzip"])
def test_bit_strings(text, encoding):
    data = gzip.compress(text.encode()) if encoding == "gzip" else text.encode(encoding)
    assert symbols(data) == ["101", "0011"]


def test_a_long_array_as_numpy_prints_it():
    assert symbols(f"{np.ones(200, int)}\n{np.zeros(99, np.uint8)!r}") == ["1" * 200, "0" * 99]


@pytest.mark.parametrize(
    "text",
    [
        "ACGTN\nGG\n",
        "acgtn\r\ngg",
        ">one\nAC\ngtn\n\n;note\n>two\nGG\n",
        "@one\nACGTN\n+one\n@+#>!\n@two\nG\nG\n+\n#\n#\n",
    ],
)
def test_bases(text):
    assert symbols(text) == ["ACGTN", "GG"]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("101\n1021\n", "line 2, column 3: expected 0 or 1, found '2'"),
        (b"10\xff1", "line 1, column 3: .* not text"),
        ("1.01E+10", "line 1, column 2"),
        (str(np.ones(2000, int)), "line 1, column 8"),
        ("[1 0\n1", "never closed"),
        ("[1" + "]" * 60_000 + "x", "line 1, column 3"),
        ("[]", "no bits"),
        ("0b", "no bits"),
        ("ACGT\n0101", "line 2, column 1: expected A, C, G, T or N"),
        (">x\nACXT", "line 2, column 3"),
        ("@x\nACGT\n+\n!!", "4 bases, 2 qualities"),
        (gzip.compress(b"101\n" * 100)[:-9], "gzip data is damaged"),
    ],
    ids=range(12),
)
def test_anything_else_is_an_error_that_says_where(data, message):
    with pytest.raises(kdel.InputError, match=message):
        symbols(data)
