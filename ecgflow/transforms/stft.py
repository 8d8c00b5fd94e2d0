"""The short-time Fourier transform, through torchaudio."""

import importlib
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.signal import get_window
from torch import Tensor, nn

from ecgflow.errors import EcgflowError, require_positive, unknown_name
from ecgflow.transforms.shapes import as_signals

_WINDOWS = ("kaiser", "hamming", "hann")
_SCALES = ("magnitude", "db")
_SHORTEST_FFT = 256
# 80 dB. Without a floor, one empty cell would set the colours of a whole image.
_FLOOR = 1e-4


def _torchaudio() -> Any:
    try:
        return importlib.import_module("torchaudio")
    except (ImportError, OSError, RuntimeError) as error:  # Its library is built for one torch.
        raise EcgflowError(
            f"stft needs torchaudio, which is missing or was built for another torch than "
            f"{torch.__version__} ({type(error).__name__}). Install both from one index: "
            "pip install --force-reinstall torch torchaudio"
        ) from error


class STFT(nn.Module):
    """[batch, leads, time] to [batch, leads, frequency, segment], highest frequency first.

    Segments lie wholly inside the signal. A unit cosine has magnitude 1, or 0 dB.

    Args:
        fs: Sampling rate in Hz.
        window: The taper, symmetric as in MATLAB.
        length: Samples in a segment. By default, as many as give `segments` of them.
        segments: How many to cut from the first signal, where `length` is not given.
        overlap: The share of a segment that the next one repeats.
        fft_length: By default the next power of two from `length`, and at least 256.
        beta: Shape of the Kaiser window.
        scale: Magnitudes, or decibels down to 80 below each map's peak.
        input_shape: Leads and time, to settle the default length before the first call.
    """

    def __init__(
        self,
        fs: float,
        window: Literal["kaiser", "hamming", "hann"] = "hann",
        length: int | None = None,
        segments: int = 8,
        overlap: float = 0.5,
        fft_length: int | None = None,
        beta: float = 5.0,
        scale: Literal["magnitude", "db"] = "magnitude",
        input_shape: tuple[int, ...] | None = None,
    ) -> None:
        super().__init__()
        require_positive(fs=fs, length=length, segments=segments, fft_length=fft_length, beta=beta)
        if window not in _WINDOWS:
            raise unknown_name("window", window, _WINDOWS)
        if scale not in _SCALES:
            raise unknown_name("scale", scale, _SCALES)
        if not 0 <= overlap < 1:
            raise EcgflowError(f"stft's overlap is a share from 0 to below 1, but is {overlap}.")
        self.fs, self._scale = fs, scale
        self._window = ("kaiser", beta) if window == "kaiser" else window
        self._segments, self._overlap, self._fft_length = segments, overlap, fft_length
        self._length = self._hop = 0
        self._tapers: dict[tuple[torch.device, torch.dtype], Tensor] = {}
        if length:
            self._set_length(length, hop=round(length * (1 - overlap)))
        elif input_shape:
            self._fit_segments(input_shape[-1])

    @property
    def frequencies(self) -> NDArray[np.float64]:
        """The frequency of each row, in Hz."""
        if not self._fft_length:
            raise EcgflowError(
                "The frequencies depend on the signal's length. Transform a signal first, or give "
                "length, fft_length or input_shape."
            )
        return np.fft.rfftfreq(self._fft_length, 1 / self.fs)[::-1].astype(np.float64)

    def times(self, samples: int) -> NDArray[np.float64]:
        """The middle of each segment of a signal of this length, in seconds."""
        if not self._length:
            self._fit_segments(samples)
        starts = np.arange(0, samples - self._length + 1, self._hop)
        return (starts + (self._length - 1) / 2) / self.fs

    def forward(self, signals: Tensor) -> Tensor:
        signals = as_signals(signals, "stft")
        if not self._length:
            self._fit_segments(signals.shape[-1])
        if signals.shape[-1] < self._length:
            raise EcgflowError(
                f"stft's segments of {self._length} samples do not fit a window of "
                f"{signals.shape[-1]}. Lower its length, or raise data.window."
            )
        taper = self._taper(signals)
        # torchaudio's frames are as long as the FFT, so the taper and the signal end in zeros.
        padded = nn.functional.pad(signals, (0, len(taper) - self._length))
        magnitudes = (
            _torchaudio()
            .functional.spectrogram(
                padded, 0, taper, len(taper), self._hop, len(taper), 1.0, False, center=False
            )
            .flip(2)
        )
        return self.scaled(magnitudes)

    def segmentation(self, signals: Tensor) -> tuple[Tensor, int, int]:
        """A segment's taper, the samples from one segment to the next, and the FFT's length."""
        taper = self._taper(signals)
        return taper[: self._length], self._hop, len(taper)

    def scaled(self, magnitudes: Tensor) -> Tensor:
        if self._scale == "magnitude":
            return magnitudes
        floor = (magnitudes.amax((2, 3), keepdim=True) * _FLOOR).clamp(min=1e-20)
        return 20 * torch.maximum(magnitudes, floor).log10()

    def _fit_segments(self, samples: int) -> None:
        length = int(samples / (1 + (self._segments - 1) * (1 - self._overlap)))
        self._set_length(length, hop=(samples - length) // max(1, self._segments - 1))

    def _set_length(self, length: int, hop: int) -> None:
        fft_length = self._fft_length or max(_SHORTEST_FFT, 1 << (length - 1).bit_length())
        if not 3 <= length <= fft_length:
            raise EcgflowError(
                f"A segment of stft needs from 3 to fft_length ({fft_length}) samples, but has "
                f"{length}."
            )
        self._length, self._hop, self._fft_length = length, max(1, hop), fft_length

    def _taper(self, signals: Tensor) -> Tensor:
        key = (signals.device, signals.dtype)
        if key not in self._tapers:
            taper = np.zeros(self._fft_length or 0)
            taper[: self._length] = get_window(self._window, self._length, fftbins=False)
            with torch.inference_mode(False):
                self._tapers[key] = torch.from_numpy(2 * taper / taper.sum()).to(*key)
        return self._tapers[key]
