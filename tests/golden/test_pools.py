"""Pools of both versions as their first releases wrote them, and damaged reads of those. These files never change."""

import gzip
from pathlib import Path

import pytest

from kdel import dna
from kdel.dna import detection, encoder
from kdel.dna.chemistry import Limits, Primers, letters, numbers
from kdel.dna.encoder import Design
from kdel.dna.store import Store
from tests import second_formats, second_pool
from tests.golden.cases import data_of
from tests.raw_reads import ILLUMINA_SITES, PRIMERS
from tests.support import needs_kernel

HERE = Path(__file__).parent
POOLS = {
    "pool-1/plain": (300, None),
    "pool-1/primers": (1500, ILLUMINA_SITES),
    "pool-2/plain": (300, None),
    "pool-2/primers": (1500, PRIMERS),
    "pool-2/erasures": (2500, None),
}


def strands_of(name):
    return (HERE / f"{name}.fasta").read_text().split()[1::2]


@needs_kernel
@pytest.mark.parametrize("name", POOLS)
def test_pools_open_with_their_primers_and_without(name):
    size, primers = POOLS[name]
    for reads in (strands_of(name), gzip.decompress((HERE / f"{name}.reads.gz").read_bytes()).decode().split()):
        assert dna.decode(reads, primers=primers) == dna.decode(reads) == data_of(size)


@needs_kernel
@pytest.mark.parametrize("name", [name for name in POOLS if name.startswith("pool-2")])
def test_a_pool_is_written_again_from_its_header(name):
    size, limits = POOLS[name][0], Limits(primers=Primers.of(POOLS[name][1]))
    with Store(map(numbers, strands_of(name))) as store:
        [pool] = detection.survey(store, [limits.primers.front]).pools
    bodies = encoder.write_pool(data_of(size), Design(pool.header, pool.header_reads), limits)
    assert [letters(row.tobytes()) for row in limits.primers.around(bodies)] == strands_of(name)


def test_second_readers():
    assert second_pool.read_pool(strands_of("pool-2/plain")) == data_of(300)
    assert second_pool.read_pool(strands_of("pool-2/erasures")[2:]) == data_of(2500)
    assert second_formats.read_pool(strands_of("pool-1/plain")) == data_of(300)
