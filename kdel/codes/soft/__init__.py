"""The soft ladder: a code for random deletions, insertions and flips, whose promise is a measured failure rate.

In the field's terms it is a marker code with multilevel coding and multistage decoding. Some bits of a word are known
markers, and the others are dealt out to levels, each of which is a polar codeword. The decoder takes the levels in
turn. A forward-backward (BCJR) pass over the drift gives a log-likelihood ratio (LLR) for each bit of a level, a
successive cancellation list decoder turns those into the level's codeword, and its bits then serve as markers for the
next pass. docs/reference/multilevel-code.md has the method, and docs/reference/format-2.md the bits.

levels         which bit belongs to which level, and each level's redundancy    (part of the formats)
polar          the code of one level                                            (part of the formats)
list_decoder   the polar transform, and successive cancellation list decoding
drift          the forward-backward pass
detector       that pass with what is known so far, and the estimate of a channel's rates
multistage     the loop over the levels, for any number of reads
word, code     a whole word, for streams and for the laboratory
statistics, tables, design    from a channel's rates to the redundancy of each level

An LLR is log(P(0) / P(1)). A unit is what the channel deletes or inserts: a bit, a base or a byte. Every module here
loads numpy, so this package imports none of them.
"""
