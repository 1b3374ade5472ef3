"""pint's quantities, around any other container."""

from dataclasses import replace
from typing import Any

from einop._intake.record import AsRecord, Record
from einop._support.arrays import is_instance


def recognises(source: Any) -> bool:
    return is_instance(source, "pint", "Quantity")


def record(source: Any, as_record: AsRecord) -> Record:
    unit = f"{source.units:D}"  # in full, whatever format the registry prints
    return replace(as_record(source.magnitude), unit=unit, attrs={"units": unit})
