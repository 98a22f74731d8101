"""The command `kdel check`, which tests whether a codebook, a list of all codewords of a code, corrects k deletions."""

import click

from kdel.cli import options
from kdel.cli.batch import Destination
from kdel.cli.options import grouped
from kdel.cli.rows import Column, column, row_writer
from kdel.errors import DecodeError, count
from kdel.io.chunks import read_lines
from kdel.io.inputs import open_input
from kdel.io.outputs import open_output
from kdel.io.word_files import read_words

_COLUMNS = (
    *map(column, ("words", "length", "k")),
    Column("corrects", lambda row: row["corrects"] if row["is_largest"] else f"at least {row['corrects']}"),
    column("redundancy"),
)


@click.command(short_help="Check whether a list of codewords corrects K deletions.")
@click.argument("book", default="-", type=options.PATH, metavar="[CODEBOOK]")
@click.option(
    "-k",
    type=options.DELETION_COUNT,
    required=True,
    metavar="K",
    help="The number of deletions that the code should correct.",
)
@options.together(options.rows_output, options.verbosity_flags)
@grouped(to=Destination)
def check(book: str, k: int, to: Destination) -> None:
    """Check whether a code that is given as a list of its codewords corrects any K deletions.

    CODEBOOK, or stdin, has one codeword of bits or DNA bases per line, all of the same length. If the code does not
    correct K deletions, check names two codewords and a subsequence that both can turn into, and exits 1.

    The table shows the largest number of deletions that the code corrects, or a lower bound on it, marked "at least".
    It also shows the code's redundancy: the bits in a codeword minus log2 of the number of codewords.

    \b
      kdel check codewords.txt -k 2
    """
    from kdel.lab.codebook import check_codebook

    with open_input(book) as source, open_output(to.output, to.force, [book]) as write:
        row = check_codebook(read_words(read_lines(source.read())), k)
        with row_writer(to.style, write, _COLUMNS) as add_row:
            add_row(row)
    if row["witness"]:
        first, second, common = row["witness"]
        if first == second:
            raise DecodeError(f"{first} is in the codebook twice")
        raise DecodeError(
            f"{first} and {second} both become {common} after {count(len(first) - len(common), 'deletion')}"
        )
