"""The continuous wavelet transform as one batched filter bank."""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from ecgflow.errors import EcgflowError, require_positive
from ecgflow.transforms.shapes import as_signals
from ecgflow.transforms.wavelets import AnalyticWavelet, Bank, find_wavelet
from ecgflow.utils.fast_paths import allows_fast_path, windows_per_chunk

# Filter tails below this change no result, and would slow a CPU down as denormal numbers.
_NEGLIGIBLE = 1e-20
# Shorter signals are mostly drift, which would leak in. Longer ones overflow the cache.
_COMPILED_LENGTHS = range(128, 16_385)
_FEWEST_COMPILED = 16  # Signals. The kernel takes this many at once, and fewer repay no compiler.


class CWT(nn.Module):
    """[batch, leads, time] to magnitudes [batch, leads, frequency, time].

    Args:
        fs: Sampling rate in Hz.
        wavelet: amor, bump, morse, or a continuous wavelet of ptwt such as morl or cmor1.5-1.0.
        frequencies: One row for each, in Hz. Otherwise rows fall from `high_hz` to `low_hz`.
        voices: Rows per octave.
        low_hz: By default, the lowest frequency that fits the first signal's length.
        high_hz: By default, the highest that the wavelet can resolve at this rate.
        input_shape: Leads and time, to settle the default frequencies before the first call.
    """

    def __init__(
        self,
        fs: float,
        wavelet: str = "amor",
        frequencies: list[float] | None = None,
        voices: int = 10,
        low_hz: float | None = None,
        high_hz: float | None = None,
        input_shape: tuple[int, ...] | None = None,
    ) -> None:
        super().__init__()
        require_positive(fs=fs, voices=voices, low_hz=low_hz, high_hz=high_hz)
        self.fs = fs
        self._wavelet = find_wavelet(wavelet)
        self._voices, self._low_hz, self._high_hz = voices, low_hz, high_hz
        self._frequencies: NDArray[np.float64] | None = None
        # Not buffers: `.half()` would ruin them, and each signal length needs its own.
        self._banks: dict[tuple[int, torch.device, torch.dtype], Bank] = {}
        self._compiled_banks: dict[int, Callable[[Tensor], Tensor]] = {}
        if frequencies is not None:
            if low_hz or high_hz:
                raise EcgflowError("Give cwt either frequencies, or low_hz and high_hz, not both.")
            self._set_frequencies(np.asarray(frequencies, dtype=np.float64))
        elif low_hz or input_shape:
            self._set_frequencies(self._octaves(input_shape[-1] if input_shape else 1))

    @property
    def frequencies(self) -> NDArray[np.float64]:
        """The frequency of each row, in Hz."""
        if self._frequencies is None:
            raise EcgflowError(
                "The default frequencies depend on the signal's length. Transform a signal first, "
                "or give frequencies, low_hz or input_shape."
            )
        return self._frequencies.copy()

    def forward(self, signals: Tensor) -> Tensor:
        flat = as_signals(signals, "cwt").flatten(0, 1)
        if isinstance(self._wavelet, AnalyticWavelet):
            # These ignore an offset, which would only add rounding noise, even to a flat line.
            flat = flat - flat[:, :1]
            flat = flat - flat.mean(1, keepdim=True)
        count, samples = flat.shape
        if count >= _FEWEST_COMPILED and samples in _COMPILED_LENGTHS and allows_fast_path(flat):
            bank = self.bank(flat)
            magnitudes = self._compiled(samples)(bank.one_period(flat) if bank.mirrored else flat)
        else:
            magnitudes = self._plain(flat)
        return magnitudes.unflatten(0, signals.shape[:2])

    def _plain(self, signals: Tensor) -> Tensor:
        responses, mirrored = bank = self.bank(signals)
        spectra = torch.fft.fft(bank.one_period(signals))[:, None]
        on_cpu = signals.device.type == "cpu"
        magnitudes = [
            torch.fft.ifft(chunk * responses).narrow(2, mirrored, signals.shape[1]).abs()
            for chunk in spectra.split(
                windows_per_chunk(responses.numel()) if on_cpu else len(spectra)
            )
        ]
        return torch.cat(magnitudes)

    def _compiled(self, samples: int) -> Callable[[Tensor], Tensor]:
        if samples not in self._compiled_banks:
            from ecgflow.kernels.filter_bank import FilterBank

            exact, mirrored = self.bank(torch.empty(samples, dtype=torch.float64, device="cpu"))
            responses = exact.numpy()
            if not mirrored:  # Zeros fill the period, so it may as well be a power of two.
                lags = np.arange(1 - samples, samples)
                taps = np.zeros((len(responses), 1 << len(lags).bit_length()), complex)
                taps[:, lags] = np.fft.ifft(responses)[:, lags]
                responses = np.fft.fft(taps)
            self._compiled_banks[samples] = FilterBank(responses, samples, mirrored)
        return self._compiled_banks[samples]

    def _octaves(self, samples: int) -> NDArray[np.float64]:
        low, high = self._wavelet.default_range(samples)
        low, high = self._low_hz or low * self.fs, self._high_hz or high * self.fs
        if low > high:
            raise EcgflowError(
                f"cwt has no frequencies: the lowest, {low:.3g} Hz, is above the highest, "
                f"{high:.3g} Hz. Use a longer window, or set low_hz and high_hz."
            )
        count = math.floor(self._voices * math.log2(high / low) + 1e-9) + 1
        return high * 2.0 ** (-np.arange(count) / self._voices)

    def _set_frequencies(self, frequencies: NDArray[np.float64]) -> None:
        if frequencies.ndim != 1 or not len(frequencies):
            raise EcgflowError("cwt needs a list of at least one frequency.")
        for frequency in frequencies:
            if not 0 < frequency <= self.fs / 2:
                raise EcgflowError(
                    f"cwt frequencies must be above 0 and at most {self.fs / 2:g} Hz (half the "
                    f"sampling rate), but one is {frequency:g}."
                )
        self._frequencies = frequencies

    def bank(self, signals: Tensor) -> Bank:
        """The filters for signals of this length, device and precision."""
        samples = signals.shape[-1]
        key = (samples, signals.device, signals.dtype)
        if key not in self._banks:
            if self._frequencies is None:
                self._set_frequencies(self._octaves(samples))
            # A tensor made in inference mode could never take part in a later backward pass.
            with torch.inference_mode(False), torch.device("cpu"):
                responses, mirrored = self._wavelet.bank(self.frequencies / self.fs, samples)
                responses[responses.abs() < _NEGLIGIBLE] = 0
                responses = responses.to(signals.device, signals.dtype.to_complex())
            self._banks[key] = Bank(responses, mirrored)
        return self._banks[key]
