"""Shows the two main uses of kdel from Python: a stream that protects bytes, and a single codeword of bits."""

from bitarray import bitarray

import kdel

# A stream protects any bytes. This one survives the loss of any 8 bytes in each frame.
data = b"One lost bit shifts everything after it. " * 50
stream = kdel.encode(data, k=8, unit="byte")
assert kdel.decode(stream[:500] + stream[508:]) == data
print(f"{len(data)} bytes in a stream of {len(stream)} survived the loss of 8 bytes")

# Heavier damage raises DecodeError. A stream has checksums, so it does not return wrong data.
try:
    kdel.decode(stream[:500] + stream[600:])
except kdel.DecodeError as error:
    print(f"100 are too many: {error}")

# A code turns a message of n bits into one codeword, which survives any k deletions.
code = kdel.code(n=256, k=2)
message = bitarray("10" * 128)
word = code.encode(message)
del word[200], word[3]
assert code.decode(word) == message
print(f"{code.scheme} spent {code.redundancy} bits to undo 2 deletions in {code.n}")
