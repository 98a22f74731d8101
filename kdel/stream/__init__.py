"""Encodes files and pipes as self-describing streams, and decodes them.

A stream is a sequence of records, each of which is one codeword with a checksum. A record holds data, parity, or a
header that describes the stream. The stream repeats its header, so that a receiver can do without the first one. Format
1 calls its data and parity records frames, and format 2 calls them packets. The bits are specified in
docs/reference/format-1.md and docs/reference/format-2.md.

The input of a `Decoder` flows one way through the following stages. The stages after the first are generators, which
yield None when they have to wait for more input.

1. `source` turns bytes, text or soft symbols into the bits of a `buffer`.
2. `detector` finds where a stream begins, and its format and bit order.
3. The format's `reader` finds the records and decodes them. It passes them on in batches, as `events`.
4. `assembler` puts the records in order, rebuilds missing ones from parity, and yields data or `losses`. It also
   updates the `statistics`.
5. `decoder` decides whether a loss is skipped, reported, filled with zeros or raised.

To decode from several copies of a stream, `combining` collects the records in a `store` between stages 3 and 4.
"""

STREAM_SUFFIX = ".kdel"
MAX_FRAME = 128 * 1024
"""The most data that one record holds, in bytes."""
SYMBOLS = ("f32", "i8", "u8", "bits")
"""The formats in which a demodulator's symbols are accepted: 32-bit floats, signed bytes, unsigned bytes, and hard
decisions with one bit in each byte."""
