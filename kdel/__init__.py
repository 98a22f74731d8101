"""A codec for channels that lose bits: any k deletions, anywhere, are undone."""

from importlib import import_module
from typing import TYPE_CHECKING

from kdel.errors import DecodeError, InputError, KdelError

__version__ = "1.2.0"
__all__ = [
    "Code",
    "DecodeError",
    "Decoder",
    "Encoder",
    "InputError",
    "KdelError",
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
    from kdel.api.files import combine, decode_file, encode_file, verify
    from kdel.api.lab import damage, plan, report, report_rates, simulate
    from kdel.api.paths import protect_path, repair_path, verify_path
    from kdel.codes import code
    from kdel.codes.base import Code
    from kdel.sidecar import protect, repair
    from kdel.stream.decoder import Decoder, decode
    from kdel.stream.encoder import Encoder, encode
else:

    def __getattr__(name: str) -> object:
        """The other calls are imported on first use, which spares every command their time."""
        if name == "dna":
            return import_module("kdel.dna")
        if name not in __all__:
            raise AttributeError(f"module 'kdel' has no attribute {name!r}")
        modules = (
            import_module(f"kdel.{module}")
            for module in ("codes", "stream.encoder", "stream.decoder", "api.files", "sidecar", "api.paths", "api.lab")
        )
        globals()[name] = next(getattr(module, name) for module in modules if hasattr(module, name))
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
