"""The multilevel polar code with markers (scheme `soft`), which corrects random deletions, insertions and flips.

A unit is what the channel deletes, inserts or flips (substitutes): a bit, a DNA base (two bits) or a byte. The drift is
the number of units received so far minus the number sent. A bit's log-likelihood ratio (LLR) is log(P(0) / P(1)).

Some bits of a codeword are markers, whose values both sides know. The other bits are partitioned into sets called
levels, and the bits of each level form a polar codeword. The decoder takes the levels in turn (multistage decoding). A
forward-backward (BCJR) pass over the drift gives an LLR for each bit of a level, and a successive cancellation list
decoder turns the LLRs into the level's codeword. The decoded bits then serve as further markers in the next pass. The
code has a measured failure rate and no worst-case guarantee.

drift        the forward-backward pass
levels       the partition into markers and levels, and the formula for each level's number of redundant bits
polar        the polar code of one level, and its list decoder
multistage   the loop over the levels, and the estimation of a channel's error rates
design       the choice of the partition and the redundancy for given error rates
word         the encoder and decoder of a whole codeword

docs/reference/multilevel-code.md explains the method, and docs/reference/format-2.md specifies the bits of a codeword.
All these modules import numpy, which takes long to load, so this file imports none of them.
"""
