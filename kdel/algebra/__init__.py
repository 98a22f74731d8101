"""Fields, Reed-Solomon, erasure codes and hashes: the mathematics that more than one code needs."""
