"""Words as people save them."""

import bz2
import gzip
import io
import lzma
import tracemalloc
from itertools import chain, count, repeat

import numpy as np
import pytest

import kdel
from kdel.io.chunks import read_lines
from kdel.io.word_files import read_words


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
        "[[1, 0, 1], [0, 0, 1, 1]]",
        "[\n [\n  1,\n  0,\n  1\n ],\n [0, 0, 1, 1]\n]\n",
        "(1, 0, 1)\n['0', '0', '1', '1']\n",
        "bitarray('101')\n\"0011\"\n",
        "True False True\nfalse,false,true,true\n",
        "1E+00,0E+00,1E+00,,\n,0,0,1,1\n",
        "1;0;1;\n;;;\n0011;;\n",
        ";1;0;1\n;0;0;1;1\n",
        "1\xa00\xa01\n0b00\u202f11\n",
        "\ufeff101\n\ufeff0011\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-16-be", "gzip"])
def test_bit_strings(text, encoding):
    data = gzip.compress(text.encode()) if encoding == "gzip" else text.encode(encoding)
    assert symbols(data) == ["101", "0011"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("text", ["", "1", "10", "101"])
def test_the_encoding_of_a_very_short_input(text, encoding):
    assert symbols(text.encode(encoding)) == text.split()


@pytest.mark.parametrize("start", [b"\0\0\0 ftyp", b"1\0\0\0"])
def test_binary_data_with_zeros_is_refused_at_its_first_line_break(start):
    chunks = iter([start + b"\n\0\xff\xff" * 4, b"later"])
    with pytest.raises(kdel.InputError, match="line 1"):
        list(read_words(read_lines(chunks)))
    assert list(chunks) == [b"later"]


def test_a_long_array_as_numpy_prints_it():
    assert symbols(f"{np.ones(200, int)}\n{np.zeros(99, np.uint8)!r}") == ["1" * 200, "0" * 99]


@pytest.mark.parametrize(
    "text",
    [
        "ACGTN\nGG\n",
        "acgtn\r\ngg",
        "ACGUR\nGG\n",
        ">one\nacguy\n>two\nGG\n",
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
        ("1.01E+10", "line 1, column 2.* a spreadsheet has rounded"),
        (str(np.ones(2000, int)), "line 1, column 8.* numpy left out the middle"),
        ("[1 0\n1", "never closed"),
        ("[1" + "]" * 60_000 + "x", "line 1, column 60003"),
        ("[]", "no bits"),
        ("0b", "no bits"),
        ("0b_", "no bits"),
        ("1.00000E+11", "a spreadsheet has rounded"),
        ("101.0", "line 1, column 4"),
        ("1.0 0.5", "line 1, column 6"),
        ("1.0 1.0e+01", "line 1, column 6"),
        ("[np.int64(1), np.int64(10)]", "line 1, column 15"),
        ("[1 0; 0 1]", "line 1, column 5"),
        ("101;011", "line 1, column 4"),
        ("1,0;0,0", "line 1, column 4"),
        ("[1] 0 1 1", "line 1, column 5: expected nothing after the bracket"),
        ("[1, [0]]", "line 1, column 5"),
        ("1,,1", "line 1, column 3.* a cell is empty"),
        ("1;0; ;;1", "line 1, column 6.* a cell is empty"),
        ("1,0\n#DIV/0!,1", "line 2, column 1"),
        ("#N/A\n101", "line 1, column 1"),
        ("NaN,0,1", "line 1, column 1: expected 0 or 1"),
        ("1E+10", "a spreadsheet has rounded"),
        ("101]", "line 1, column 4"),
        ("dtype=uint8)", "line 1, column 1"),
        (bz2.compress(b"101")[:-5], "bzip2 data is damaged"),
        (lzma.compress(b"101")[:-5], "xz data is damaged"),
        ("ACGT\n0101", "line 2, column 1: expected A, C, G, T or N"),
        (">x\nACXT", "line 2, column 3"),
        ("@x\nACGT\n+\n!!", "4 bases, 2 qualities"),
        (gzip.compress(b"101\n" * 100)[:-9], "gzip data is damaged"),
    ],
    ids=count(),
)
def test_anything_else_is_an_error_that_says_where(data, message):
    with pytest.raises(kdel.InputError, match=message):
        symbols(data)


@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.int64, np.float32, np.float64, bool])
def test_arrays_in_every_way_that_numpy_writes_them(dtype):
    def saved(array, **options):
        np.savetxt(file := io.StringIO(), array, header="bits", **options)
        return file.getvalue()

    # Some of these lengths put the dtype on a line of its own.
    for length in range(2, 30):
        bits = np.random.default_rng(length).integers(0, 2, (2, length))
        matrix, words = bits.astype(dtype), ["".join(map(str, row)) for row in bits]
        for write in (str, repr, saved, lambda array: str(list(array)), lambda array: str(array.tolist())):
            assert symbols(write(matrix)) == words
            assert symbols(write(matrix[0])) == words[:1]
        assert symbols(saved(matrix, fmt="%.2f", delimiter=",")) == words


def test_every_iupac_code_is_an_unknown_base():
    assert symbols("RYSWKMBDHVN\nuryswkmbdhvn") == ["N" * 11, "T" + "N" * 11]


def test_gzip_in_blocks_as_bgzip_writes_it():
    assert symbols(b"".join(map(gzip.compress, [b"@a\nAC", b"GT\n+\n!!!!\n", b""]))) == ["ACGT"]


@pytest.mark.parametrize("record", [b"@a\nACGT\n+\n!!!!\n", b"ACGT\n", b"0101\n", b"[0, 1,\n 0, 1]\n"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_word_is_given_before_more_is_read(record, pack):
    chunks = iter([pack(record), b"later"])
    assert len(next(read_words(read_lines(chunks))).symbols) == 4
    assert list(chunks) == [b"later"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "line", "end", "length"),
    [
        (b"@a\n", b"\n", b"+\n", 0),
        (b"@a\nA\n+\n", b"\n", b"!\n", 1),
        (b">a\n", b"A\n", b"", 50_000),
        (b"[\n", b"1,\n", b"]", 50_000),
        (b"", b"1.0\n", b"", 50_000),
    ],
)
def test_memory_follows_a_word_and_not_its_lines(start, line, end, length):
    tracemalloc.start()
    try:
        [word] = read_words(read_lines(chain([start], repeat(line * 500, 100), [end])))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(word.symbols) == length
    assert peak - io.DEFAULT_BUFFER_SIZE < 190_000  # the buffer has 8 or 128 KiB, by the version of Python
