"""Format 1: codewords between guard bits, each of which survives any k deletions. docs/format.md has its bits.

record      one codeword with its guard bits: a beacon, a data frame or a parity frame
beacon      a record that describes the stream; the first is the header, and the others repeat it
slot        a record's place in the order of its stream
chain hash  a hash of all the data before a record, which each record carries

`reader` follows a stream. It decodes whole batches with `batch` for as long as each record lies where the one before
says. Otherwise `resync` finds the next record, and `opener` decodes single ones for it.
"""
