"""Choosing the device that a network runs on, and saying which it is."""

import logging

import torch

from ecgflow.errors import EcgflowError

_log = logging.getLogger(__name__)

Device = str | torch.device
AUTO = "auto"


def device_named(name: Device) -> torch.device:
    """`auto` is the machine's accelerator, or else its CPU."""
    if str(name) == "cpu":
        return torch.device("cpu")
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    if name == AUTO:
        return accelerator or torch.device("cpu")
    known = ["cpu"]
    if accelerator:
        count = torch.accelerator.device_count()
        known += [accelerator.type, *(f"{accelerator.type}:{number}" for number in range(count))]
    if str(name) not in known:
        raise EcgflowError(
            f"torch finds no device {str(name)!r} here. Choose {AUTO} or {', '.join(known)}."
        )
    return torch.device(name)


def announce(device: torch.device, ranks: int = 1) -> None:
    if device.type == "cpu":
        detail = f" ({torch.get_num_threads()} thread{'s' * (torch.get_num_threads() > 1)})"
    else:
        name_of = getattr(getattr(torch, device.type, None), "get_device_name", None)
        detail = f" ({name_of(device)})" if name_of else ""
    _log.info("Device: %s%s%s", device, detail, f", the first of {ranks} ranks" * (ranks > 1))
