"""From a file to its sidecar."""

from kdel.sidecar.content import Sidecar
from kdel.sidecar.shape import Shape
from kdel.sidecar.subject import Subject
from kdel.sidecar.sums import Sums


def make_sidecar(subject: Subject, digest: bytes, shape: Shape) -> Sidecar:
    """`digest` is the file's SHA-256. The fingerprints are keyed by it, so the file is read a second time."""
    if not shape.checks:
        return Sidecar(shape, digest, subject.read(0, shape.size))
    sums = Sums(shape, digest)
    top = sums.add(shape.top, range(shape.blocks(shape.top)), lambda offset, size: subject.read(8 * offset, size))
    return Sidecar(shape, digest, top + sums.as_bytes())
