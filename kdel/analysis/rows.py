"""The rows that Python calls return. They are the commands' JSON rows, and later releases may add keys."""

from typing import TypedDict


class SimulationRow(TypedDict):
    scheme: str
    n: int
    k: int
    unit: str
    redundancy: int
    delete: int
    insert: int
    flip: int
    every: int | None
    burst: int
    rate: float
    insert_rate: float
    flip_rate: float
    at: tuple[int, ...]
    trials: int
    recovered: int
    refused: int
    wrong: int
    failure_rate: float
    ci_low: float
    ci_high: float
    seed: int
    encode_seconds: float
    decode_seconds: float
    code_rate: float
    gilbert: tuple[float, ...]
    size: int | None
    frame: int | None
    parity: int | None
    edits: int


class WordRow(TypedDict):
    scheme: str
    n: int
    k: int
    unit: str
    length: int
    redundancy: int
    bound: float
    ratio: float | None
    parts: dict[str, int]
    runnable: bool
    levenshtein_low: float
    levenshtein_high: float
    repetition: int
    code_rate: float


class RateRow(TypedDict):
    scheme: str
    rate: float
    code_rate: float | None
    risk: float | None
    risk_basis: str
    lower_bound: float
    upper_bound: float
    size: int
    target_risk: float


class PlanRow(TypedDict):
    k: int | None
    frame: int
    parity: int
    overhead: float | None
    risk: float
    encoded_bytes: int
    scheme: str
    risk_basis: str
