"""Redundancy, simulation and planning. These return rows and print nothing."""

from typing import Any

Row = dict[str, Any]
