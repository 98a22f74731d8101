"""A codec for channels that lose bits. For a chosen number k, it corrects any k deletions, anywhere in a codeword.

- `code` and `PacketCode` make objects that encode one message as one codeword, and decode it again.
- `encode`, `decode`, `Encoder`, `Decoder`, `encode_file` and `decode_file` convert between data of any length and a
  stream, which is a sequence of many codewords.
- `protect` and `repair` leave the data unchanged, and keep the redundancy apart from it, in what is called a sidecar.
- `dna` stores data in DNA strands.
- `damage`, `simulate`, `report` and `plan` are for experiments and for choosing settings.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from kdel.errors import DecodeError, InputError, KdelError

__version__ = "2.0.0"
__all__ = [
    "AnyScheme",
    "BitOrder",
    "Code",
    "Data",
    "DecodeError",
    "Decoder",
    "DeletionCode",
    "Edit",
    "EditSweep",
    "Edits",
    "Encoder",
    "InputError",
    "KdelError",
    "PacketCode",
    "Path",
    "PlanRow",
    "RateRow",
    "Row",
    "Scheme",
    "SimulationRow",
    "StreamScheme",
    "Symbols",
    "Trace",
    "Unit",
    "VerifyRow",
    "WordRow",
    "code",
    "combine",
    "damage",
    "decode",
    "decode_file",
    "dna",
    "encode",
    "encode_file",
    "plan",
    "protect",
    "protect_path",
    "repair",
    "repair_path",
    "report",
    "report_rates",
    "simulate",
    "verify",
    "verify_path",
]

if TYPE_CHECKING:
    from kdel import dna
    from kdel.arguments import Data, Path, Scheme, StreamScheme, Symbols, Unit
    from kdel.bits import BitOrder
    from kdel.codes import code
    from kdel.codes.align import Edit
    from kdel.codes.base import Code, DeletionCode, Trace
    from kdel.codes.packets import PacketCode
    from kdel.errors import Row
    from kdel.lab.api import (
        AnyScheme,
        Edits,
        EditSweep,
        PlanRow,
        RateRow,
        SimulationRow,
        WordRow,
        damage,
        plan,
        report,
        report_rates,
        simulate,
    )
    from kdel.sidecar import protect, repair
    from kdel.sidecar.api import protect_path, repair_path, verify_path
    from kdel.stream.decoder import Decoder, decode
    from kdel.stream.encoder import Encoder, encode
    from kdel.stream.files import combine, decode_file, encode_file, verify
    from kdel.stream.statistics import VerifyRow
else:
    _LAZY_NAMES = {
        "codes": "code",
        "codes.align": "Edit",
        "codes.base": "Code DeletionCode Trace",
        "codes.packets": "PacketCode",
        "arguments": "Data Path Scheme StreamScheme Symbols Unit",
        "bits": "BitOrder",
        "stream.encoder": "Encoder encode",
        "stream.decoder": "Decoder decode",
        "stream.statistics": "VerifyRow",
        "stream.files": "combine decode_file encode_file verify",
        "sidecar": "protect repair",
        "sidecar.api": "protect_path repair_path verify_path",
        "errors": "Row",
        "lab.api": "AnyScheme Edits EditSweep PlanRow RateRow SimulationRow WordRow "
        "damage plan report report_rates simulate",
    }
    """The names that `__getattr__` imports on first use, apart from `dna`.

    Each key is a module's path below `kdel`. Its value lists the names from that module, separated by spaces.
    """

    def __getattr__(name: str) -> object:
        """Imports a public name on first use, so that no command spends start-up time on modules it does not need."""
        if name == "dna":
            return import_module("kdel.dna")
        for module, names in _LAZY_NAMES.items():
            if name in names.split():
                return globals().setdefault(name, getattr(import_module(f"kdel.{module}"), name))
        raise AttributeError(f"module 'kdel' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
