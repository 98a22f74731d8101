"""Several passes and several receivers: `--combine`."""

import io
import random
import subprocess

import pytest

import kdel
from tests import oracle
from tests.support import KDEL, needs_kernel, rows, run

DATA = random.Random(0).randbytes(24_000)
KINDS = {
    "ladder": {"frame": 150},
    "ladder-parity": {"frame": 150, "parity": 3},
    "ladder-bytes": {"frame": 700, "unit": "byte"},
    "vt": {"frame": 700, "scheme": "vt"},
    "soft": {"rate": 0.005},
    "soft-bytes": {"rate": 0.005, "unit": "byte", "parity": 0},
}
pytestmark = needs_kernel


def passes(rng, stream, reach):
    """Pieces that overlap by `reach` bytes, so that every record is whole in one."""
    cuts = sorted(rng.sample(range(len(stream)), 3))
    pieces = [stream[max(0, a - reach) : b] for a, b in zip([0, *cuts], [*cuts, None], strict=True)]
    rng.shuffle(pieces)
    return pieces


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.sweep
def test_passes_that_begin_late_or_end_early(kind, seed):
    rng, stream = random.Random(seed), kdel.encode(DATA, **KINDS[kind])
    pieces = passes(rng, stream, 9000 if kind == "soft-bytes" else 1800)
    assert kdel.combine(pieces) == DATA
    assert kdel.combine([b"".join(rng.randbytes(rng.choice((0, 999))) + piece for piece in pieces)]) == DATA


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.sweep
def test_receivers_that_each_have_a_hole(here, kind):
    stream = kdel.encode(DATA, **KINDS[kind])
    (here / "north").write_bytes(stream[:100] + stream[5000:])
    (here / "south").write_bytes(stream[:-6000] + random.Random(0).randbytes(5000) + stream[-1000:])
    for name in ("north", "south"):
        run(f"decode --combine {name}", status=1)
    assert run("decode --combine south north").stdout == DATA
    [row] = rows("verify --combine north south")
    assert (row["status"], row["lost_frames"]) == ("intact", 0)


def test_parity_makes_up_for_what_no_copy_has():
    for flags in ({"frame": 150, "parity": 5}, {"rate": 0.005}):
        stream = kdel.encode(DATA, **flags)
        assert kdel.combine([stream[9100:], stream[:9000]]) == DATA


def test_two_good_copies_give_the_file_once():
    for flags in ({}, {"rate": 0.01}):
        assert kdel.combine([kdel.encode(DATA, **flags) * 2]) == DATA
        assert kdel.combine([io.BytesIO(kdel.encode(b"", **flags))] * 2) == b""


@pytest.mark.parametrize("flags", [{"frame": 4000, "parity": 3}, {"rate": 0.001}], ids=["ladder", "soft"])
@pytest.mark.parametrize("overlap", [-9000, 0, 9000, 30_000])
@pytest.mark.parametrize("change", [200_000, 235_000])
@pytest.mark.sweep
def test_two_versions_are_never_mixed(flags, overlap, change):
    """They begin alike for so long that in format 2 they have one name, and parity may bridge the gap between them."""
    old = random.Random(1).randbytes(280_000)
    new = old[:change] + b"?" + old[change + 1 : -1] + b"!"
    first, second = kdel.encode(old, **flags), kdel.encode(new, **flags)
    cut = len(first) * 4 // 5
    try:
        assert kdel.combine([first[: cut + overlap], second[cut:]]) in (old, new)
        assert change > 200_000
    except kdel.DecodeError:
        pass
    with pytest.raises(kdel.DecodeError, match="different files"):
        kdel.combine([first, second])


def test_other_encodings_are_not_combined():
    for flags in ({"k": 3}, {"rate": 0.02}):
        with pytest.raises(kdel.DecodeError, match="different files"):
            kdel.combine([kdel.encode(DATA, **flags), kdel.encode(DATA, **flags, parity=9)])
    stale, fresh = kdel.encode(b"old" * 9000), kdel.encode(DATA, rate=0.01)
    for captures in ([stale, fresh], [fresh, stale], [stale[:3000] + fresh * 2]):
        with pytest.raises(kdel.DecodeError, match="different files"):
            kdel.combine(captures)
    with pytest.raises(kdel.DecodeError, match="no capture holds a kdel header"):
        kdel.combine([b"junk", b""])


@pytest.mark.parametrize(("copies", "rate"), [(2, 0.016), (3, 0.019)])
@pytest.mark.sweep
def test_failed_copies_add_up(copies, rate):
    stream = kdel.encode(DATA, rate=0.01)
    captures = [oracle.noisy(stream, rate * 1.15, 0, 0, seed) for seed in range(copies)]
    with pytest.raises(kdel.DecodeError):
        kdel.combine([captures[0]] * 2)
    # The last is spliced, so the places of its packets must be counted from both sides.
    middle = len(stream) // 3
    assert kdel.combine([*captures[:-1], captures[-1][middle:] + captures[-1][: middle + 3000]]) == DATA


def test_copies_add_up_even_if_none_shows_its_rates(monkeypatch):
    monkeypatch.setattr("kdel.stream.format2.packets._BEYOND_CHANCE", 1e9)
    stream = kdel.encode(DATA[:9000], rate=0.01)
    assert kdel.combine([oracle.noisy(stream, 0.02, 0, 0, seed) for seed in range(3)]) == DATA[:9000]


@pytest.mark.parametrize("flags", [{"frame": 500}, {"rate": 0.01}], ids=["ladder", "soft"])
def test_once_ends_as_soon_as_the_file_is_whole(flags):
    stream = kdel.encode(DATA[:9000], **flags)
    with subprocess.Popen([*KDEL, "decode", "--combine", "--once"], stdin=-1, stdout=-1, stderr=-1) as receiver:
        receiver.stdin.write(stream[5000:] + stream[:7000])
        receiver.stdin.flush()
        assert receiver.wait(30) == 0
        assert (receiver.stdout.read(), receiver.stderr.read()) == (DATA[:9000], b"")


@pytest.mark.parametrize("flags", ["--live", "-r", "--bits", "- -"])
def test_what_does_not_go_with_it(flags):
    run(f"decode --combine {flags}", status=2)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.sweep
def test_passes_of_either_polarity(kind):
    stream = kdel.encode(DATA, **KINDS[kind])
    inverted = bytes(255 - byte for byte in stream)
    assert kdel.combine([stream[12_000:], inverted[:20_000]]) == kdel.combine([inverted]) == DATA
    assert kdel.combine([stream[12_000:] + inverted[:20_000]]) == DATA


@pytest.mark.parametrize("kind", ["ladder-bytes", "soft"])
@pytest.mark.parametrize("part", [slice(0, 12_000), slice(12_000, None), slice(1000, 3000)])
def test_too_few_passes_ask_for_another(here, kind, part):
    """The last part is too short to hold a header."""
    stream = kdel.encode(DATA, **KINDS[kind])
    (here / "first").write_bytes(stream[part])
    said = run("decode --combine first", status=1).stderr.decode()
    assert "keep these captures" in said
    assert "fade" not in said
    assert run("decode --combine first -", stdin=stream).stdout == DATA


@pytest.mark.parametrize("kind", ["ladder", "soft"])
def test_no_further_pass_is_asked_for_if_two_versions_are_mixed(here, kind):
    old, new = (kdel.encode(data, **KINDS[kind]) for data in (DATA, DATA[:9000] + b"!" + DATA[9001:]))
    said = run("decode --combine", stdin=old[:14_000] + new[12_000:], status=1).stderr.decode()
    assert "different files, versions" in said
    assert "keep these" not in said


def test_a_capture_that_gives_nothing_is_named(here):
    (here / "good").write_bytes(kdel.encode(DATA))
    (here / "noise").write_bytes(DATA)
    said = run("decode --combine noise good").stderr.decode()
    assert said == "kdel: warning: noise: nothing of the stream was found in it\n"


def test_a_stream_whose_data_shows_may_hold_another_but_is_not_combined_with_it():
    soft = kdel.encode(DATA[:2000], rate=0.01)
    assert kdel.combine([kdel.encode(soft, scheme="vt")]) == soft
    with pytest.raises(kdel.DecodeError, match="different files"):
        kdel.combine([kdel.encode(DATA, scheme="vt"), soft])
