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


@click.command(short_help="Check whether a list of words corrects K deletions.")
@click.argument("book", default="-", type=options.PATH)
@click.option("-k", type=options.STRENGTH, required=True, metavar="K", help="Deletions that it should correct.")
@options.together(options.rows_output, options.loudness)
@grouped(to=Destination)
def check(book: str, k: int, to: Destination) -> None:
    """Check whether the words of BOOK, of bits or bases, correct any K deletions.

    If not, it exits 1, and names two words and a subsequence that both can become. The redundancy is a word's bits less
    log2 of the number of words.

    \b
      kdel check codewords.txt -k 2
    """
    from kdel.lab.codebook import check_book

    with open_input(book) as source, open_output(to.output, to.force, [book]) as write:
        row = check_book(read_words(read_lines(source.read())), k)
        with row_writer(to.style, write, _COLUMNS) as add_row:
            add_row(row)
    if row["witness"]:
        first, second, common = row["witness"]
        if first == second:
            raise DecodeError(f"{first} is in the book twice")
        raise DecodeError(f"{first} and {second} both become {common} by {count(len(first) - len(common), 'deletion')}")
