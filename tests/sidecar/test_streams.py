"""A stream that has a sidecar has two codes, and neither may hide what the other sees."""

import io
import os
import random
import tarfile
from pathlib import Path

import pytest

import kdel
from tests.support import needs_kernel, rot, run

pytestmark = [needs_kernel, pytest.mark.usefixtures("here")]
DATA = random.Random(0).randbytes(60_000)
FIRST, SECOND = kdel.encode(DATA[:30_000]), kdel.encode(DATA[30_000:])
PATH = Path("log.kdel")


def protected(content):
    PATH.write_bytes(content)
    assert [row["status"] for row in kdel.protect_path(PATH)] == ["ok"]


def status(call, name=PATH, **options):
    [row] = call(name, **options)
    return row["status"]


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


@pytest.mark.parametrize(
    "now",
    [
        bytes(len(FIRST)) + SECOND,
        FIRST,
        flipped(FIRST, 999),
        bytes(len(FIRST)) + flipped(SECOND, 999),
        SECOND + SECOND,
        kdel.damage(kdel.encode(DATA[::-1]), at=[5000]),
    ],
    ids=["zeroed", "cut at the seam", "cut and flipped", "zeroed and flipped", "doubled", "another"],
)
def test_a_sound_stream_that_is_not_the_protected_one_is_lost(now):
    protected(FIRST + SECOND)
    rot(PATH, now)
    assert kdel.verify(now)["status"] != "lost"
    for call in (kdel.verify_path, kdel.repair_path):
        assert {status(call), status(call, "log.kdel.kfix"), status(call, ".", recursive=True)} == {"lost"}
    assert status(kdel.repair_path, output="out") == "lost"
    assert run("repair log.kdel -o -", status=1).stdout == b""
    assert (PATH.read_bytes(), sorted(os.listdir())) == (now, ["log.kdel", "log.kdel.kfix"])


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["", "--text", "--rate 1%", "--live"])
def test_the_own_code_restores_joined_streams_bit_for_bit(flags):
    whole = b"".join(run(f"encode {flags}", stdin=part).stdout for part in (DATA[:40_000], b"", DATA[40_000:]))
    PATH.write_bytes(whole)
    kdel.protect_path(PATH, k=1)
    hit = whole
    for at in range(2000, len(whole) - 2000, len(whole) // 5):
        hit = flipped(hit, at)
    rot(PATH, hit)
    assert status(kdel.repair_path) == "repaired"
    assert PATH.read_bytes() == whole


def test_without_a_sidecar_joined_streams_of_the_same_settings_become_one():
    PATH.write_bytes(flipped(FIRST, 999) + SECOND + kdel.encode(b"other", k=2))
    assert status(kdel.repair_path) == "repaired"
    assert PATH.read_bytes() == kdel.encode(DATA) + kdel.encode(b"other", k=2)


@pytest.mark.parametrize("is_damaged_since", [False, True])
def test_a_stream_that_was_cut_before_it_was_protected_is_lost(is_damaged_since):
    protected(FIRST[:20_000])
    rot(PATH, FIRST[is_damaged_since:20_000])
    assert status(kdel.verify_path) == status(kdel.repair_path) == "lost"
    assert PATH.read_bytes() == FIRST[:20_000]


@pytest.mark.parametrize("is_damaged_since", [False, True])
def test_a_stream_that_had_slight_damage_when_it_was_protected_is_repaired(is_damaged_since):
    hit = flipped(FIRST + SECOND, 999)
    PATH.write_bytes(hit)
    kdel.protect_path(PATH, k=30)
    rot(PATH, hit[:5000] + hit[5000 + 500 * is_damaged_since :])
    assert (status(kdel.verify_path), status(kdel.repair_path)) == ("repairable", "repaired")
    assert PATH.read_bytes() == FIRST + SECOND
    [row] = kdel.verify_path(PATH)
    assert (row["status"], row["modified"]) == ("intact", False)
    assert kdel.repair((FIRST + SECOND)[1:], Path("log.kdel.kfix").read_bytes()) == FIRST + SECOND
    assert kdel.protect_path(PATH, update=True)[0]["edits"] == 30


def test_a_kill_between_the_new_sidecar_and_the_repaired_stream_loses_nothing(monkeypatch):
    def replace(temporary, name, real=os.replace):
        if name == "log.kdel":
            raise KeyboardInterrupt
        real(temporary, name)

    PATH.write_bytes(kdel.damage(FIRST, delete=3, every=30_000, seed=1))
    kdel.protect_path(PATH, k=1)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "replace", replace)
        kdel.repair_path(PATH)
    [row] = kdel.repair_path(PATH)
    assert (row["status"], row["kept"], PATH.read_bytes()) == ("repaired", "log.kdel.damaged", FIRST)


@pytest.mark.parametrize("has_sidecar", [False, True])
@pytest.mark.parametrize(("stream", "expected"), [(FIRST, "intact"), (flipped(FIRST, 999), "repairable")], ids="ab")
def test_junk_after_a_stream_is_an_error_and_stays(call_here, has_sidecar, stream, expected):
    (protected if has_sidecar else PATH.write_bytes)(stream + b"some junk" * 30)
    for command in ("verify", "repair"):
        code, [row], _ = call_here(command, PATH)
        assert (code, row["status"], "belong to no kdel stream" in row["error"]) == (1, expected, True)
    assert PATH.read_bytes() == stream + b"some junk" * 30
    assert call_here("verify", "--skip-junk", PATH)[0] == 0


def test_an_archive_that_holds_a_stream_is_a_plain_file():
    with tarfile.open("all.tar", "w", format=tarfile.USTAR_FORMAT) as archive:
        member, stream = tarfile.TarInfo("a.kdel"), kdel.encode(DATA, rate=0.01)
        member.size = len(stream)
        archive.addfile(member, io.BytesIO(stream))
    kdel.protect_path("all.tar")
    assert [(row["status"], row["error"]) for row in kdel.verify_path("all.tar")] == [("intact", None)]
    Path("image").write_bytes(FIRST + b"a trailer" * 30)
    kdel.protect_path("image")
    assert [(row["status"], row["error"]) for row in kdel.repair_path("image")] == [("intact", None)]


def test_a_sidecar_that_cannot_be_read_hides_nothing_and_is_not_replaced_unasked(call_here):
    protected(FIRST + SECOND)
    rot(PATH, FIRST)
    Path("log.kdel.kfix").write_bytes(b"")
    for command in (["verify"], ["repair"], ["protect", "--update"]):
        code, _, said = call_here(*command, PATH)
        assert (code, "protect -f writes a new one" in said) == (1, True)
    assert call_here("protect", "-f", PATH)[0] == call_here("verify", PATH)[0] == 0
