"""A codec for channels that lose bits: any k deletions, anywhere, are undone."""

from importlib import import_module
from typing import TYPE_CHECKING

from kdel.errors import DecodeError, InputError, KdelError

__version__ = "1.2.0"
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
    from kdel.analysis.rows import PlanRow, RateRow, SimulationRow, WordRow
    from kdel.api.files import combine, decode_file, encode_file, verify
    from kdel.api.lab import AnyScheme, Edits, EditSweep, damage, plan, report, report_rates, simulate
    from kdel.api.paths import protect_path, repair_path, verify_path
    from kdel.arguments import Data, Path, Scheme, StreamScheme, Symbols, Unit
    from kdel.bits import BitOrder
    from kdel.codes import code
    from kdel.codes.base import Code, Trace
    from kdel.codes.differences import Edit
    from kdel.codes.guarantee import DeletionCode
    from kdel.codes.packets import PacketCode
    from kdel.sidecar import protect, repair
    from kdel.stream.decoder import Decoder, decode
    from kdel.stream.encoder import Encoder, encode
    from kdel.stream.statistics import VerifyRow
    from kdel.system.outcomes import Row
else:
    _HOMES = {
        "codes": "code",
        "codes.base": "Code Trace",
        "codes.guarantee": "DeletionCode",
        "codes.differences": "Edit",
        "codes.packets": "PacketCode",
        "arguments": "Data Path Scheme StreamScheme Symbols Unit",
        "bits": "BitOrder",
        "stream.encoder": "Encoder encode",
        "stream.decoder": "Decoder decode",
        "stream.statistics": "VerifyRow",
        "api.files": "combine decode_file encode_file verify",
        "sidecar": "protect repair",
        "api.paths": "protect_path repair_path verify_path",
        "system.outcomes": "Row",
        "api.lab": "AnyScheme Edits EditSweep damage plan report report_rates simulate",
        "analysis.rows": "PlanRow RateRow SimulationRow WordRow",
    }

    def __getattr__(name: str) -> object:
        """The other names are imported on first use, which spares every command their time."""
        if name == "dna":
            return import_module("kdel.dna")
        for module, names in _HOMES.items():
            if name in names.split():
                return globals().setdefault(name, getattr(import_module(f"kdel.{module}"), name))
        raise AttributeError(f"module 'kdel' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
