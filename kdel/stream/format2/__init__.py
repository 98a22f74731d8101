"""Format 2: packets of a multilevel polar code with markers, for channels with random damage. See docs/format-2.md.

It is a concatenated code. The inner code protects each packet. The outer one is a Reed-Solomon erasure code across
packets, for those whose checksum fails. Its promise is a measured failure rate, and no guarantee.

packet   a sync word, a label and one codeword, which holds a beacon, data or parity
beacon   a packet that describes the stream, and is repeated so that a receiver can join anywhere
label    a fixed pattern that says whether the packet is a beacon, and how long it is
framing  the sync word, the labels and the beacons' code, of which there is one set for each unit and strength
shard    the part of a data packet that parity covers

To write, `shape` makes the encoder's choices and `writer` follows them. To read, `scanner` finds what may be packets,
`opener` decodes them, and `reader` follows one stream. Most of these load numpy, so they are imported on first use.
"""
