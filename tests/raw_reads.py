"""Raw reads as a sequencer gives them, made with no code of kdel's."""

import json
import math

FORWARD, REVERSE = "TGGCTCATTTCACAATCGGT", "ATAAATGACCTGCCGTGCAA"
PRIMERS = f"{FORWARD},{REVERSE}"
ILLUMINA_SITES = "ACACGACGCTCTTCCGATCT,AGACGTGTGCTCTTCCGATC"
"""The primers of the golden pools of version 1."""


def reverse_complement(bases):
    return bases[::-1].translate(str.maketrans("ACGT", "TGCA"))


def random_bases(rng, length):
    return "".join(rng.choices("ACGT", k=length))


def poisson(rng, mean):
    count, product = 0, rng.random()
    while product > math.exp(-mean):
        count, product = count + 1, product * rng.random()
    return count


def independent(delete, insert, substitute):
    def damage(rng, strand):
        read = []
        for base in strand:
            read += rng.choices("ACGT") if rng.random() < insert else []
            if rng.random() >= delete:
                read.append(rng.choice("ACGT".replace(base, "")) if rng.random() < substitute else base)
        return "".join(read)

    return damage


def replayed(lines):
    """The edits of real reads, from lines of a file that `dna sequence --edits` takes. They are laid end to end."""
    scripts = [(row["len"], read) for row in map(json.loads, lines) for read in row["reads"]]

    def damage(rng, strand):
        before, bases, start = [""] * len(strand), list(strand), 0
        while start < len(strand):
            length, script = rng.choice(scripts)
            for kind, at, *base in script:
                if start + at < len(strand) and kind == "ins":
                    before[start + at] += base[0]
                elif start + at < len(strand):
                    bases[start + at] = "" if kind == "del" else rng.choice("ACGT".replace(strand[start + at], ""))
            start += length
        return "".join(map(str.__add__, before, bases))

    return damage


def raw_reads(rng, strands, damage, coverage):
    """Returns shuffled reads with adapters, plus 5% of foreign reads.

    Half of the reads are reverse complemented, 1% are truncated, and 0.5% are two reads joined.
    """
    reads = []
    for strand in strands:
        for _ in range(coverage(rng)):
            read = random_bases(rng, rng.randint(20, 35)) + damage(rng, strand) + random_bases(rng, rng.randint(5, 15))
            read = reverse_complement(read) if rng.random() < 0.5 else read
            reads.append(read[: rng.randrange(len(read))] if rng.random() < 0.01 else read)
    rng.shuffle(reads)
    for _ in range(len(reads) // 200):
        reads.insert(0, reads.pop() + reads.pop())
    reads += [random_bases(rng, 240) for _ in range(len(reads) // 20)]
    rng.shuffle(reads)
    return reads


def in_vitro(rng, strands, lines):
    """Each strand gets all the reads of one strand of a real pool, so losses and shared errors stay as they were."""
    reads = []
    for strand in strands:
        for script in rng.choice(lines)["reads"]:
            bases, before = [*strand, ""], [""] * (len(strand) + 1)
            for kind, at, *base in script:
                if kind == "ins":
                    before[at] += base[0]
                else:
                    # The real base may be the one that is here, and then another takes its place.
                    bases[at] = (
                        "" if kind == "del" else base[0] if base[0] != strand[at] else reverse_complement(base[0])
                    )
            reads.append("".join(map(str.__add__, before, bases)))
    rng.shuffle(reads)
    return reads


def pairs_of(rng, molecules, length, damage=lambda rng, bases: bases):
    """Each molecule is read from both ends, and a read that passes the other end goes on into an adapter."""
    for molecule in molecules:
        ends = [molecule, reverse_complement(molecule)]
        rng.shuffle(ends)
        yield tuple((damage(rng, end) + "AGATCGGAAGAGCACACGTCTGAACTCCAGTCAC" + "G" * length)[:length] for end in ends)
