"""Redundancy, simulation, planning and lists of words. These return their results, and print nothing."""

from typing import Any

Row = dict[str, Any]
