"""A file as a pool of DNA strands, and back from raw reads. Its promise is measured. See docs/dna.md.

strand   primer, address, payload, primer
word     one soft word, cut into the payloads of up to about two thousand strands
header   the pool's description, in a small word of its own
salt     part of an address. It picks the mask under which the strand meets the limits on runs and GC content

Bases are the numbers 0 to 3 for A, C, G and T, one in each byte.
"""
