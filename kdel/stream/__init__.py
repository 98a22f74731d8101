"""Encodes files and pipes as self-describing streams, and decodes them.

A stream is a sequence of records, each of which is one codeword with a checksum. A record holds data, parity, or a
header that describes the stream. The stream repeats its header, so that a receiver can do without the first one. There
are two formats. Format 1 corrects a fixed number of deletions in each record, and calls its data and parity records
frames. Format 2 is for channels with random errors, and calls its records packets. The bits are specified in
docs/reference/format-1.md and docs/reference/format-2.md.

The input of a `Decoder` flows one way through the following stages, whose names are those of modules. The stages after
the first are generators, which yield None when they have to wait for more input.

1. `source` turns bytes, text or a demodulator's soft symbols into bits, and appends those to a `buffer`.
2. `detector` finds where a stream begins, and its format and bit order.
3. The format's `reader` finds the records and decodes them. It passes them on in batches, as `events`.
4. `assembler` puts the records in order, rebuilds missing ones from parity, and yields data or `losses`. It also
   updates the `statistics`.
5. `decoder` decides whether a loss is skipped, reported, filled with zeros or raised as an error.

To decode from several copies of a stream, `combining` collects the records in a `store` between stages 3 and 4.
"""

STREAM_SUFFIX = ".kdel"
MAX_FRAME = 128 * 1024
"""The most data that one frame of format 1 can hold, in bytes."""
SYMBOLS = ("f32", "i8", "u8", "bits")
"""The formats in which the decoder accepts a demodulator's output, which has one value (symbol) for each bit that was
sent: 32-bit floats, signed bytes, unsigned bytes, and hard decisions with one bit in each byte."""
