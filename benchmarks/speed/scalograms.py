"""From windows to CWT magnitudes and to images, beside other libraries.

All use a Morlet wavelet of 6 radians, in float32, over ecgflow's default range of frequencies. A
peer may take any of its settings that is faster, such as no padding or no normalisation.
"""

import itertools
import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np
from racing import Contender, Race, Turns

FS, BATCH, SIDE = 128, 64, 227
CYCLES = 6 / (2 * math.pi)
CMOR = f"cmor2.0-{CYCLES:.3f}"
Jobs = dict[str, Callable[[], np.ndarray]]


@dataclass(frozen=True)
class Shape:
    samples: int
    rows: int

    @property
    def windows(self) -> np.ndarray:
        return np.random.default_rng(0).standard_normal((BATCH, self.samples), dtype=np.float32)

    @property
    def hertz(self) -> np.ndarray:
        return np.geomspace(0.368 * FS, FS * CYCLES * 2 * math.sqrt(2) / self.samples, self.rows)

    @property
    def scales(self) -> np.ndarray:
        return CYCLES * FS / self.hertz


def ours(shape: Shape, turns: Turns, wavelet: str = "amor", image: bool = False) -> None:
    import torch

    import ecgflow

    steps = [ecgflow.create("transform", "cwt", fs=FS, wavelet=wavelet, frequencies=[*shape.hertz])]
    steps += [ecgflow.create("transform", "image", size=SIDE)] * image
    transform, windows = torch.nn.Sequential(*steps), torch.from_numpy(shape.windows)[:, None]
    turns.repeat(lambda: transform(windows).squeeze(1).numpy())


def ptwt_jobs(shape: Shape, threads: int) -> Jobs:
    import ptwt
    import pywt
    import torch

    windows, scales = torch.from_numpy(shape.windows), shape.scales
    wavelet = pywt.ContinuousWavelet(CMOR)

    def transform(chunk: int) -> np.ndarray:
        maps = [ptwt.cwt(some, scales, wavelet)[0].abs() for some in windows.split(chunk)]
        return (torch.cat(maps, 1) if maps[1:] else maps[0]).transpose(0, 1).numpy()

    return {f"{chunk} at once": partial(transform, chunk) for chunk in (16, 32, BATCH)}


def pywt_jobs(shape: Shape, threads: int) -> Jobs:
    import pywt

    windows, scales, wavelet = shape.windows, shape.scales, pywt.ContinuousWavelet(CMOR)

    def transform(method: str, some: np.ndarray) -> np.ndarray:
        return np.abs(pywt.cwt(some, scales, wavelet, method=method)[0]).swapaxes(0, 1)

    pool, parts = ThreadPoolExecutor(threads), np.array_split(windows, threads)
    return {
        "conv": partial(transform, "conv", windows),
        "fft": partial(transform, "fft", windows),
        "fft, thread pool": lambda: np.concatenate([*pool.map(partial(transform, "fft"), parts)]),
    }


def ssqueezepy_jobs(shape: Shape, threads: int) -> Jobs:
    import ssqueezepy

    ssqueezepy.utils.FFT_GLOBAL.verbose = 0
    windows, scales = shape.windows, shape.scales
    out = np.empty((BATCH, shape.rows, shape.samples), np.float32)

    def transform(wavelet: object, parallel: int, chunk: int, **options: object) -> np.ndarray:
        os.environ["SSQ_PARALLEL"] = str(parallel)
        for first in range(0, BATCH, chunk):
            at = slice(first, first + chunk)
            np.abs(ssqueezepy.cwt(windows[at], wavelet, scales, **options)[0], out=out[at])
        return out

    return {
        f"{engine}, {chunk} at once, padding {padding}, parallel {parallel}": partial(
            transform,
            ssqueezepy.Wavelet(("morlet", {"mu": 6, "dtype": "float32"})),
            parallel,
            chunk,
            padtype=padding,
            patience=patience,
            nan_checks=False,
        )
        for engine, patience in (("SciPy", 0), ("pyFFTW", (1, 1)))
        for chunk in (4, 16, BATCH)
        for padding in (None, "reflect")
        for parallel in {0, int(threads == os.cpu_count())}  # It takes one core or all.
    }


def _fcwt_maps(shape: Shape, threads: int) -> Callable[[], Iterator[np.ndarray]]:
    """Its objects and its buffer are reused. Its tuned FFT plans need over 1,024 samples."""
    import fcwt

    wavelet, windows, hertz = fcwt.Morlet(CYCLES), shape.windows, shape.hertz
    scales = fcwt.Scales(wavelet, fcwt.FCWT_LOGSCALES, FS, hertz[-1], hertz[0], shape.rows)
    engine = fcwt.FCWT(wavelet, threads, False, False)
    coefficients = np.zeros((shape.rows, shape.samples), np.complex64)

    # The engine has only a pointer to the wavelet, so something must hold on to it.
    def maps(_: object = wavelet) -> Iterator[np.ndarray]:
        for window in windows:
            engine.cwt(window, scales, coefficients)
            yield coefficients

    return maps


def fcwt_jobs(shape: Shape, threads: int) -> Jobs:
    out = np.empty((BATCH, shape.rows, shape.samples), np.float32)

    def transform(maps: Callable[[], Iterator[np.ndarray]]) -> np.ndarray:
        for coefficients, magnitudes in zip(maps(), out, strict=True):
            np.abs(coefficients, out=magnitudes)
        return out

    return {f"threads {n}": partial(transform, _fcwt_maps(shape, n)) for n in {1, threads}}


def _levels(magnitudes: np.ndarray) -> np.ndarray:
    import cv2

    resized = cv2.resize(magnitudes, (SIDE, SIDE))
    return cv2.normalize(resized, None, 0, 255, cv2.NORM_MINMAX, cv2.CV_8U)


def _jet() -> np.ndarray:
    """[256, RGB] bytes."""
    import cv2

    return cv2.applyColorMap(np.arange(256, dtype=np.uint8)[:, None], cv2.COLORMAP_JET)[:, 0, ::-1]


def by_opencv() -> Callable[[np.ndarray, np.ndarray], None]:
    import cv2

    def draw(magnitudes: np.ndarray, out: np.ndarray) -> None:
        bgr = cv2.applyColorMap(_levels(magnitudes), cv2.COLORMAP_JET)
        np.multiply(bgr.transpose(2, 0, 1)[::-1], np.float32(1 / 255), out=out)

    return draw


def by_pillow() -> Callable[[np.ndarray, np.ndarray], None]:
    from PIL import Image

    palette = _jet().tobytes()

    def draw(magnitudes: np.ndarray, out: np.ndarray) -> None:
        magnitudes -= magnitudes.min()
        magnitudes *= 255 / magnitudes.max()
        levels = Image.fromarray(magnitudes.astype(np.uint8))
        picture = levels.resize((SIDE, SIDE), Image.Resampling.BILINEAR)
        picture.putpalette(palette)
        rgb = np.asarray(picture.convert("RGB"))
        np.multiply(rgb.transpose(2, 0, 1), np.float32(1 / 255), out=out)

    return draw


def by_tables() -> Callable[[np.ndarray, np.ndarray], None]:
    import cv2

    tables = np.ascontiguousarray(_jet().T / np.float32(255))

    def draw(magnitudes: np.ndarray, out: np.ndarray) -> None:
        levels = _levels(magnitudes)
        for table, plane in zip(tables, out, strict=True):
            cv2.LUT(levels, table, dst=plane)

    return draw


def image_jobs(drawer: Callable[[], Callable[..., None]], shape: Shape, threads: int) -> Jobs:
    import cv2

    draw, out = drawer(), np.empty((BATCH, 3, SIDE, SIDE), np.float32)

    def transform(maps: Callable[[], Iterator[np.ndarray]], opencv_threads: int) -> np.ndarray:
        cv2.setNumThreads(opencv_threads)
        for coefficients, image in zip(maps(), out, strict=True):
            draw(np.abs(coefficients), image)
        return out

    return {
        f"threads {first} and {then}": partial(transform, _fcwt_maps(shape, first), then)
        for first, then in itertools.product({1, threads}, repeat=2)
    }


def peer(jobs: Callable[[Shape, int], Jobs], shape: Shape, turns: Turns) -> None:
    turns.repeat_fastest(jobs(shape, turns.threads))


def _alike(one: np.ndarray, other: np.ndarray) -> bool:
    """The libraries scale rows and treat edges differently, so rows' middles are correlated."""
    if one.shape != other.shape:
        return False
    middles = [each[..., each.shape[-1] // 4 : -each.shape[-1] // 4] for each in (one, other)]
    rows = zip(*(np.moveaxis(each, -2, 0) for each in middles), strict=True)
    return np.median([np.corrcoef(a.ravel(), b.ravel())[0, 1] for a, b in rows]) > 0.9


def cwt_races() -> Iterator[Race]:
    for shape in (Shape(500, 64), Shape(865, 96)):
        contenders = [
            Contender("ecgflow", partial(ours, shape)),
            Contender("ptwt", partial(peer, ptwt_jobs, shape)),
            Contender("PyWavelets", partial(peer, pywt_jobs, shape)),
            Contender("ssqueezepy", partial(peer, ssqueezepy_jobs, shape)),
            Contender("fCWT", partial(peer, fcwt_jobs, shape)),
            Contender("ecgflow, with ptwt's own filters", partial(ours, shape, wavelet=CMOR)),
            Contender("ecgflow, default allocator", partial(ours, shape), keeps_memory=False),
        ]
        title = f"CWT, {shape.samples} samples by {shape.rows} frequencies"
        yield Race(title, "Windows", BATCH, contenders, rounds=15, agree=_alike)


def image_races() -> Iterator[Race]:
    shape = Shape(500, 64)
    drawers = {
        "Pillow": by_pillow,
        "OpenCV's colour map": by_opencv,
        "OpenCV, float tables made beforehand": by_tables,
    }
    contenders = [
        Contender("ecgflow", partial(ours, shape, image=True)),
        *(
            Contender(f"fCWT and {name}", partial(peer, partial(image_jobs, drawer), shape))
            for name, drawer in drawers.items()
        ),
        Contender(
            "ecgflow, default allocator", partial(ours, shape, image=True), keeps_memory=False
        ),
    ]
    yield Race(f"Window to {SIDE} x {SIDE} x 3", "Windows", BATCH, contenders, 15, _alike)
