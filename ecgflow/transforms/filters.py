"""The denoising chain of Bassiouni et al. (2022), one transform for each stage."""

from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import signal
from scipy.fft import next_fast_len
from torch import Tensor, nn

from ecgflow.errors import EcgflowError, require_positive, unknown_name
from ecgflow.transforms.shapes import as_signals


class RemoveBaseline(nn.Module):
    """Subtract a wavelet approximation, which holds what lies below fs / 2^(level + 1).

    Args:
        wavelet: A discrete wavelet of PyWavelets.
        level: The depth of the decomposition.
    """

    def __init__(self, wavelet: str = "db8", level: int = 9) -> None:
        import pywt

        super().__init__()
        require_positive(level=level)
        if wavelet not in (known := pywt.wavelist(kind="discrete")):
            raise unknown_name("discrete wavelet", wavelet, known)
        self.wavelet, self.level = wavelet, level

    def forward(self, signals: Tensor) -> Tensor:
        import ptwt

        signals = as_signals(signals, "baseline")
        kind = signals.device.type
        with torch.autocast(
            kind if torch.amp.is_autocast_available(kind) else "cpu", enabled=False
        ):
            approximation, *details = ptwt.wavedec(
                signals, self.wavelet, mode="symmetric", level=self.level
            )
            restored = ptwt.waverec([torch.zeros_like(approximation), *details], self.wavelet)
        return restored[..., : signals.shape[-1]]


class ZeroPhaseFilter(nn.Module):
    """What `scipy.signal.sosfiltfilt` gives, with each pass as one FFT convolution.

    A recursion would be slow on a GPU, and of too high an order for float32.
    """

    def __init__(self, name: str, sections: NDArray[np.float64]) -> None:
        super().__init__()
        self._name, self._sections = name, sections
        first_order = min((sections[:, 2] == 0).sum(), (sections[:, 5] == 0).sum())
        self.edge = 3 * int(2 * len(sections) + 1 - first_order)
        self._dc_gain = float(np.prod(sections[:, :3].sum(1) / sections[:, 3:].sum(1)))
        self._responses: dict[tuple[int, torch.device, torch.dtype], Tensor] = {}

    def forward(self, signals: Tensor) -> Tensor:
        return self.both_ways(signals, self._convolved)

    def impulse_response(self, samples: int) -> NDArray[np.float64]:
        return signal.sosfilt(self._sections, signal.unit_impulse(samples))

    def both_ways(self, signals: Tensor, convolve: Callable[[Tensor], Tensor]) -> Tensor:
        """`convolve` applies the impulse response to signals with `edge` more samples each end."""
        signals, edge = as_signals(signals, self._name), self.edge
        if signals.shape[-1] <= edge:
            raise EcgflowError(
                f"{self._name} needs windows of more than {edge} samples, but they have "
                f"{signals.shape[-1]}. Raise data.window."
            )
        before = 2 * signals[..., :1] - signals[..., 1 : edge + 1].flip(-1)
        after = 2 * signals[..., -1:] - signals[..., -edge - 1 : -1].flip(-1)
        signals = torch.cat([before, signals, after], -1)
        for _ in range(2):
            first = signals[..., :1]  # As if each signal had always had this value.
            signals = (convolve(signals - first) + self._dc_gain * first).flip(-1)
        return signals[..., edge:-edge]

    def _convolved(self, signals: Tensor) -> Tensor:
        samples = signals.shape[-1]
        length = next_fast_len(2 * samples, real=True)
        key = (samples, signals.device, signals.dtype)
        if key not in self._responses:
            with torch.inference_mode(False):
                response = torch.from_numpy(np.fft.rfft(self.impulse_response(samples), length))
                self._responses[key] = response.to(signals.device, signals.dtype.to_complex())
        spectra = torch.fft.rfft(signals, length) * self._responses[key]
        return torch.fft.irfft(spectra, length)[..., :samples]


class BandStop(ZeroPhaseFilter):
    """Remove mains hum with a second-order notch, forwards and backwards.

    Args:
        fs: Sampling rate in Hz.
        hz: The mains frequency.
        width_hz: The width at which one pass loses 3 dB.
    """

    def __init__(self, fs: float, hz: float = 50.0, width_hz: float = 2.0) -> None:
        require_positive(fs=fs, hz=hz, width_hz=width_hz)
        _require_below_nyquist("bandstop", fs, hz=hz, width_hz=width_hz)
        notch = signal.iirnotch(hz, hz / width_hz, fs=fs)
        super().__init__("bandstop", np.concatenate(notch)[None])


class LowPass(ZeroPhaseFilter):
    """The Butterworth filter of least order that meets the limits, forwards and backwards.

    Args:
        fs: Sampling rate in Hz.
        pass_hz: Up to here, one pass loses at most `pass_db`.
        stop_hz: From here, one pass loses at least `stop_db`.
    """

    def __init__(
        self,
        fs: float,
        pass_hz: float = 40.0,
        stop_hz: float = 60.0,
        pass_db: float = 0.1,
        stop_db: float = 30.0,
    ) -> None:
        require_positive(fs=fs, pass_hz=pass_hz, stop_hz=stop_hz, pass_db=pass_db, stop_db=stop_db)
        _require_below_nyquist("lowpass", fs, stop_hz=stop_hz)
        if pass_hz >= stop_hz or pass_db >= stop_db:
            raise EcgflowError("lowpass needs pass_hz below stop_hz, and pass_db below stop_db.")
        order, corner = signal.buttord(pass_hz, stop_hz, pass_db, stop_db, fs=fs)
        super().__init__("lowpass", signal.butter(order, corner, fs=fs, output="sos"))


class SavitzkyGolay(nn.Module):
    """Smooth with a moving polynomial. Each end takes the polynomial of the samples next to it.

    Args:
        length: Samples in each fit, an odd number.
        order: The polynomial's degree.
    """

    _weights: Tensor

    def __init__(self, length: int = 5, order: int = 2) -> None:
        super().__init__()
        if length % 2 == 0 or not 0 <= order < length:
            raise EcgflowError(
                f"savgol needs an odd length above its order, but they are {length} and {order}."
            )
        columns = [signal.savgol_coeffs(length, order, pos=at, use="dot") for at in range(length)]
        self.register_buffer("_weights", torch.from_numpy(np.stack(columns)).float(), False)

    def forward(self, signals: Tensor) -> Tensor:
        signals = as_signals(signals, "savgol")
        length = len(self._weights)
        if signals.shape[-1] < length:
            raise EcgflowError(f"savgol needs windows of {length} samples. Raise data.window.")
        stretches, half = signals.unfold(-1, length, 1), length // 2
        parts = (
            stretches[..., :1, :] * self._weights[:half],
            stretches * self._weights[half],
            stretches[..., -1:, :] * self._weights[half + 1 :],
        )
        return torch.cat([part.sum(-1) for part in parts], -1)


def _require_below_nyquist(name: str, fs: float, **frequencies: float) -> None:
    for option, hz in frequencies.items():
        if hz >= fs / 2:
            raise EcgflowError(
                f"{name}'s {option} must be below {fs / 2:g} Hz (half the sampling rate), but is "
                f"{hz:g}. Raise data.fs, or leave {name} out."
            )
