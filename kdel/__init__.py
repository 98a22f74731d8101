"""A codec for channels that lose bits: any k deletions, anywhere, are undone."""

from kdel.codes import code
from kdel.codes.base import Code
from kdel.errors import DecodeError, InputError, KdelError
from kdel.files import decode_file, encode_file, verify
from kdel.lab import damage, plan, report, report_rates, simulate
from kdel.sidecar import protect, repair
from kdel.stream import decode, encode

__version__ = "1.1.0"
__all__ = [
    "Code",
    "DecodeError",
    "InputError",
    "KdelError",
    "code",
    "damage",
    "decode",
    "decode_file",
    "encode",
    "encode_file",
    "plan",
    "protect",
    "repair",
    "report",
    "report_rates",
    "simulate",
    "verify",
]
