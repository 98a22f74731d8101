"""The multilevel polar code with markers (scheme `soft`), which corrects random deletions, insertions and flips.

The code has a measured failure rate and no worst-case guarantee. Some bits of a codeword are markers, whose values both
sides know. The other bits are partitioned into levels, and each level is a polar codeword. The decoder takes the levels
in turn (multistage decoding). A forward-backward (BCJR) pass over the drift gives a log-likelihood ratio (LLR) for each
bit of a level, and a successive cancellation list decoder turns the LLRs into the level's codeword. The decoded bits
then serve as further markers in the next pass.

An LLR is log(P(0) / P(1)). A unit is what the channel deletes or inserts: a bit, a base or a byte. The drift is the
number of units received so far minus the number sent.

drift        the forward-backward pass
levels       the partition into markers and levels, and each level's redundancy   (part of the stored formats)
polar        the polar code of one level, and its list decoder                    (the code is part of the formats)
multistage   the loop over the levels, and the estimation of a channel's error rates
design       the choice of the partition and the redundancy for given error rates
word         the encoder and decoder of a whole codeword, for streams and for simulations

docs/reference/multilevel-code.md explains the method, and docs/reference/format-2.md specifies the bits. All these
modules load numpy, which is slow, so this file imports none of them.
"""
