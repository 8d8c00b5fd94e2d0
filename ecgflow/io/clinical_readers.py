"""The formats of resting ECG recorders, through ecgdatakit.

Such a file names its patient. Only the signal, the leads' names and the start time are taken from
it, and no text of the library's, which may quote the file.
"""

import re
import warnings
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError, warn
from ecgflow.io.limits import DamageError, blaming, check_memory, require_extra
from ecgflow.io.source import Channel, FileReader, ReadOptions, Source
from ecgflow.io.units import millivolts_per
from ecgflow.utils.text import encoding_of

_LARGEST_BYTES = 1 << 30
_TOP_BYTES = 1 << 18
_XML_ROOTS = {"restingecg": "muse", "restingecgdata": "sierra", "annotatedecg": "aecg"}
# Each format's name, and its parser's module and class.
_FORMATS = {
    "dicom": ("DICOM waveform", "dicom_waveform", "DICOMWaveformParser"),
    "scp": ("SCP-ECG file", "scp_ecg", "SCPECGParser"),
    "muse": ("GE MUSE file", "ge_muse_xml", "GEMuseXMLParser"),
    "sierra": ("Philips Sierra file", "sierra_xml", "SierraXMLParser"),
    "aecg": ("HL7 aECG file", "hl7_aecg", "HL7aECGParser"),
}
_NO_STRIP = "it holds no rhythm strip, and a median beat will not do"
_CAUSES = {
    "(?i)no rhythm|rhythm.*missing|missing.*rhythm|no samples": _NO_STRIP,
    "(?i)entit(y|ies)": "it declares XML entities, which are unsafe",
    "(?i)unsupported|not supported": "its version or its compression is not supported",
}
# What the library may warn of that bears on the signal, in our words.
_DOUBTS = {
    "CRC|checksum": "fails its checksum, so it may be damaged",
    "additional multiplex|additional rhythm|rhythm series found|sets in the rhythm|Section 12": (
        "holds several rhythm strips. Only the first is read"
    ),
    "rate.*rounded": "has a rate that is no whole number. It is rounded",
    "non-zero.*not applied": "states an offset for some leads, which is not applied",
}


class _ClinicalReader(FileReader):
    @abstractmethod
    def _format(self, path: Path) -> str: ...

    def open(self, path: Path, options: ReadOptions) -> Source:
        if (size := path.stat().st_size) > _LARGEST_BYTES:
            raise EcgflowError(f"{path} has {size:,} bytes. The limit of its format is 1 GiB.")
        name, module, parser = _FORMATS[self._format(path)]
        require_extra(path, "ecgdatakit", *["pydicom"] * (module == "dicom_waveform"))
        check_memory(path, 16 * size)
        with blaming(path, name), warnings.catch_warnings(record=True, action="always") as caught:
            parsers = import_module(f"ecgdatakit.parsing.parsers.{module}")
            record = _parsed(getattr(parsers, parser)(), path)
            leads = [lead for lead in record.leads if len(lead.samples)]
            if not leads:
                raise DamageError(_NO_STRIP)
            source = _source(path, leads, record.recording.date)
        for pattern, doubt in _DOUBTS.items():
            if any(re.search(pattern, str(each.message), re.IGNORECASE) for each in caught or ()):
                warn(f"{path} {doubt}.")
        return source


class DicomReader(_ClinicalReader):
    endings = (".dcm", ".dicom")

    def accepts(self, path: Path) -> bool:
        """Archives name their files without an ending, or by numbers with points between them."""
        if re.fullmatch(r"(\.\d+)?", path.suffix) and path.is_file() and path.name != "DICOMDIR":
            with suppress(OSError), path.open("rb") as file:
                return file.read(132)[128:] == b"DICM"
        return super().accepts(path)

    def _format(self, path: Path) -> str:
        require_extra(path, "ecgdatakit", "pydicom")
        import pydicom

        with blaming(path, "DICOM file"), warnings.catch_warnings(action="ignore"):
            groups = pydicom.dcmread(path, stop_before_pixels=True, force=True)
            if not groups.get("WaveformSequence"):
                raise EcgflowError(
                    f"{path} holds no DICOM waveform. It may be a picture or a PDF of an ECG, or "
                    "cut short. Export the waveform."
                )
        return "dicom"


class ScpReader(_ClinicalReader):
    endings = (".scp",)

    def _format(self, path: Path) -> str:
        return "scp"


class XmlReader(_ClinicalReader):
    """GE MUSE, Philips Sierra and HL7 aECG."""

    endings = (".xml",)

    def accepts(self, path: Path) -> bool:
        """A folder of recordings may hold any other XML too."""
        return super().accepts(path) and _root(_top(path)) in _XML_ROOTS

    def _format(self, path: Path) -> str:
        if "<!ENTITY" in (top := _top(path)):
            raise EcgflowError(f"{path} declares XML entities, which are unsafe. Remove them.")
        return _XML_ROOTS[_root(top)]


def _parsed(parser: Any, path: Path) -> Any:
    try:
        return parser.parse(path)
    except Exception as error:
        cause = next((own for sign, own in _CAUSES.items() if re.search(sign, str(error))), None)
        # Not chained, since a traceback would show the library's text.
        raise (DamageError(cause) if cause else ValueError()) from None


def _top(path: Path) -> str:
    with path.open("rb") as file:
        content = file.read(_TOP_BYTES)
    return content.decode(encoding_of(content, is_whole=False), "replace")


def _root(top: str) -> str:
    """The first element's name, without its prefix."""
    top = re.sub(r"<!--.*?(-->|\Z)|<!ENTITY[^>]*", "", top, flags=re.DOTALL)
    first = re.search(r"<(?:[\w.-]{1,40}:)?([A-Za-z_][\w.-]*)", top)
    return first[1].lower() if first else ""


def _source(path: Path, leads: list[Any], start: datetime | None) -> Source:
    """In a printout's layout, leads are recorded in turn. Each is missing while the others run."""
    firsts = [max(0, int(lead.annotations.get("start_sample", 1)) - 1) for lead in leads]
    ends = [
        (first + len(own.samples)) / own.sampling_rate
        for first, own in zip(firsts, leads, strict=True)
    ]
    channels, signals = [], []
    for first, lead in zip(firsts, leads, strict=True):
        unit, values = lead.units, np.asarray(lead.samples, float)
        if lead.is_raw:
            is_scaled = lead.resolution and lead.resolution_unit
            unit = lead.resolution_unit if is_scaled else "adu"
            values = values * lead.resolution + lead.offset if is_scaled else values
        check_memory(path, 8 * len(leads) * (samples := round(max(ends) * lead.sampling_rate)))
        signals.append(
            np.pad(values, (first, samples - first - len(values)), constant_values=np.nan)
        )
        is_known = millivolts_per(unit) or re.fullmatch(r"adu|mm\[?Hg\]?|%", unit)
        channels.append(
            Channel(lead.label, unit if is_known else "adu", float(lead.sampling_rate), samples)
        )

    def read(numbers: Sequence[int], start: int, stop: int) -> NDArray[Any]:
        return np.array([signals[number][start:stop] for number in numbers])

    return Source(path, channels, read, start=start)
