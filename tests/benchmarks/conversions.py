"""Decodes the same reads after each conversion by samtools, cutadapt, fastp and the SRA Toolkit.

ART makes the reads, and minimap2 aligns them. All six programs must be installed, and Debian has them.
Every file is local.
"""

import random

from kdel import dna
from tests.benchmarks.processes import call, workshop
from tests.benchmarks.tables import table
from tests.raw_reads import FORWARD, PRIMERS, REVERSE, reverse_complement

_SET_UP = """set -e; exec 2>&1
art_illumina -ss HS25 -amp -p -na -l {length} -c 1 -i molecules.fa -o art
samtools import -1 art1.fq -2 art2.fq -o unaligned.bam
minimap2 -a -x sr molecules.fa art1.fq art2.fq | samtools sort -o sorted.bam
for mate in 1 2; do
    awk -v seed=$mate 'BEGIN {{ srand(seed) }} NR % 4 == 1 {{ cut = int(rand() * 9) }}
        {{ print NR % 2 ? $0 : substr($0, 1, length - cut) }}' art$mate.fq > uneven$mate.fq
done
for reads in art uneven; do
    latf-load --quality PHRED_33 -o $reads.db ${{reads}}1.fq ${{reads}}2.fq
    kar -c $reads.sra -d $reads.db
done
mv art.sra SRR1.sra; mv uneven.sra SRR2.sra
"""
_PAIR = "-o out/1.fq -p out/2.fq art1.fq art2.fq"
_FASTP = "fastp -i art1.fq -I art2.fq"
_FASTP_PAIR = f"{_FASTP} -o out/1.fq -O out/2.fq"
_CONVERSIONS = {
    "samtools": [
        "cp unaligned.bam out",
        "cp sorted.bam out",
        "samtools view sorted.bam > out/a.sam",
        "samtools view -h unaligned.bam > out/a.sam",
        "samtools view -u sorted.bam > out/a.bam",
        "samtools calmd sorted.bam molecules.fa > out/a.sam",
        "samtools sort -n sorted.bam > out/a.bam",
        "samtools collate -o out/a.bam sorted.bam",
        "samtools fastq sorted.bam > out/a.fq",
        "samtools fastq -n unaligned.bam > out/a.fq",
        "samtools fastq -N -1 out/1.fq.gz -2 out/2.fq.gz unaligned.bam",
        "samtools fasta unaligned.bam > out/a.fa",
        "samtools addreplacerg -r ID:a unaligned.bam | samtools fasta -t > out/a.fa",
        "samtools view -C unaligned.bam | samtools fastq > out/a.fq",
        "samtools fastq unaligned.bam > out/a.fq; cp unaligned.bam out",
    ],
    "cutadapt": [
        f"cutadapt -a AGATCGGAAGAGC -A AGATCGGAAGAGC -q 20 {_PAIR}",
        f"cutadapt -g ^{FORWARD} -G ^{REVERSE} {_PAIR}",
        f"cutadapt -g {FORWARD} -g {REVERSE} -G {FORWARD} -G {REVERSE} {_PAIR}",
        f"cutadapt -a {FORWARD}...{reverse_complement(REVERSE)} -A {REVERSE}...{reverse_complement(FORWARD)} {_PAIR}",
        f"cutadapt -g {FORWARD} -G {REVERSE} --action mask {_PAIR}",
        f"cutadapt -g {FORWARD} -G {REVERSE} --action lowercase {_PAIR}",
        "cutadapt --interleaved -q 30,30 -o out/a.fa.xz art1.fq art2.fq",
    ],
    "fastp": [
        _FASTP_PAIR,
        f"{_FASTP_PAIR} --correction --trim_poly_g --cut_front --cut_tail",
        f"{_FASTP_PAIR} --merge --merged_out out/merged.fq.gz",
        f"{_FASTP_PAIR} --split_by_lines 1000",
        f"{_FASTP} --stdout > out/a.fq",
    ],
    "SRA Toolkit": [
        *(
            f"fastq-dump -O out {flags} ./SRR1.sra"
            for flags in (
                "",
                "--split-3",
                "--split-files -I",
                "--split-spot",
                "--split-spot -I",
                "--fasta",
                "-F --gzip",
            )
        ),
        "fastq-dump -O out ./SRR2.sra",
        *(f"fasterq-dump -O out {flags} ./SRR1.sra" for flags in ("", "-s", "--concatenate-reads", "--fasta-unsorted")),
        "sam-dump ./SRR1.sra > out/a.sam",
    ],
}
_LIBRARIES = [(PRIMERS, 150, 100), (PRIMERS, 150, 150), (None, 150, 100)]
"""The primers, the length of a strand, and the length of a read. No mate covers its strand and both primers."""


def conversions():
    table(("Primers", "Reads", "Program", "Decoded"), (row for each in _LIBRARIES for row in _rows(*each)))


def _rows(primers, length, read_length):
    data = random.randbytes(6000)
    strands = dna.encode(data, length=length, primers=primers, machine="illumina", reads=3, read_length=read_length)
    molecules = (
        random.choice((each, reverse_complement(each))) for each in random.choices(strands, k=4 * len(strands))
    )
    with workshop() as folder:
        (folder / "molecules.fa").write_text("".join(f">m{at}\n{bases}\n" for at, bases in enumerate(molecules)))
        call(_SET_UP.format(length=read_length), folder)
        for program, commands in _CONVERSIONS.items():
            decoded = 0
            for command in commands:
                call(f"rm -rf out; mkdir out; ({command}) 2>&1 && (kdel dna decode -q out > back || true)", folder)
                assert (folder / "back").read_bytes() in (data, b"")
                decoded += (folder / "back").read_bytes() == data
                if not (folder / "back").read_bytes():
                    print(f"failed: {command}")
            yield "yes" if primers else "no", f"2 x {read_length}", program, f"{decoded} of {len(commands)}"
