"""Format 2: packets of the soft ladder, for links with random damage. Its bits are in docs/format-2.md.

Its promise is a measured failure rate, and no guarantee. A few words are used throughout:

packet   a sync word, a label and one soft word: a beacon, data or parity
label    says whether the packet is a beacon, and how long it is
framing  the sync word, the labels and the beacons' code, of which there is one for each unit and strength
sheet    the part of a data packet that parity covers

Most modules here load numpy, which format 1 does not need. So `formats` imports them only when they are used.
"""
