"""Files and pipes as self-describing streams, in the formats of docs/reference/format-1.md and docs/reference/format-2.md.

The input of a `Decoder` flows one way through these stages. Each is a generator, which yields None to wait for input.

1. `source` turns bytes, text or soft symbols into the bits of a `buffer`.
2. `detector` finds where a stream begins, and its format and bit order.
3. The format's `reader` finds the records and decodes them. It passes them on in batches, as `events`.
4. `assembler` puts them in order, uses the parity, and gives data or `losses`. It keeps the `statistics`.
5. `decoder` decides what a loss means to the caller.

`combining` puts a store between the stages 3 and 4.
"""

STREAM_SUFFIX = ".kdel"
MAX_FRAME = 128 * 1024
"""The most data that one record holds, in bytes."""
SYMBOLS = ("f32", "i8", "u8", "bits")
