"""What report recommends can be done."""

import pytest

import kdel
from tests.support import run


@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        ("-n 256 --scheme ladder,compact", "auto chooses compact. It takes up to a second"),
        ("-n 256 --scheme auto", "auto chooses compact. It takes up to a second"),
        ("-n 256 --scheme ladder", "auto chooses compact, with a length of {compact} bits; add it to --scheme"),
        ("-n 2^21", "encode it as a stream"),
        ("-n 2^21 --unit base", "messages of at most 1,048,576 bits"),
    ],
)
def test_the_last_line(flags, advice):
    text = " ".join(run(f"report -k 2 {flags}").stdout.decode().split())
    assert advice.format(compact=kdel.code(256, 2).length) in text
    assert ("Pick" in text) == ("Pick" in advice)
