"""Names to factories: built-in, from entry points, or registered in this process."""

import inspect
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import lru_cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from ecgflow.errors import EcgflowError, unknown_name, warn

Factory = Callable[..., Any]
FactoryT = TypeVar("FactoryT", bound=Factory)

# Import paths, so that listing names imports nothing.
_BUILT_IN: dict[str, dict[str, str]] = {
    "backbone": {
        "alexnet": "ecgflow.backbones.torchvision_models:AlexNet",
        "beatnet": "ecgflow.backbones.beatnet:BeatNet",
        "cnn1d": "ecgflow.backbones.cnn1d:CNN1d",
        "inceptiontime": "ecgflow.backbones.inception_time:InceptionTime",
        "lstm": "ecgflow.backbones.lstm:LSTM",
        "oznet": "ecgflow.backbones.oznet:OzNet",
        "resnet1d": "ecgflow.backbones.resnet1d:ResNet1d",
        "rhythmnet": "ecgflow.backbones.rhythmnet:RhythmNet",
        "squeezenet": "ecgflow.backbones.torchvision_models:SqueezeNet",
        "unet1d": "ecgflow.backbones.unet1d:UNet1d",
        "vgg16": "ecgflow.backbones.torchvision_models:VGG16",
        "vgg16-custom": "ecgflow.backbones.torchvision_models:VGG16Custom",
        "xresnet1d": "ecgflow.backbones.xresnet1d:XResNet1d",
    },
    "transform": {
        "bandstop": "ecgflow.transforms.filters:BandStop",
        "baseline": "ecgflow.transforms.filters:RemoveBaseline",
        "center": "ecgflow.transforms.scaling:Center",
        "compress": "ecgflow.transforms.scaling:Compress",
        "cwt": "ecgflow.transforms.cwt:CWT",
        "extreme-value": "ecgflow.transforms.scaling:ExtremeValueDensity",
        "gain": "ecgflow.transforms.augmentation:Gain",
        "gap-warp": "ecgflow.transforms.warping:GapWarp",
        "hht": "ecgflow.transforms.hht:HHT",
        "image": "ecgflow.transforms.image:Image",
        "interference": "ecgflow.transforms.disturbances:Interference",
        "lowpass": "ecgflow.transforms.filters:LowPass",
        "minmax": "ecgflow.transforms.scaling:MinMax",
        "no-ecg": "ecgflow.transforms.labelled:NoEcg",
        "noise": "ecgflow.transforms.augmentation:Noise",
        "pause": "ecgflow.transforms.labelled:Pause",
        "tachycardia": "ecgflow.transforms.labelled:Tachycardia",
        "polarity": "ecgflow.transforms.augmentation:Polarity",
        "recorded-noise": "ecgflow.transforms.disturbances:RecordedNoise",
        "savgol": "ecgflow.transforms.filters:SavitzkyGolay",
        "stft": "ecgflow.transforms.stft:STFT",
        "time-warp": "ecgflow.transforms.warping:TimeWarp",
        "upright": "ecgflow.transforms.scaling:Upright",
        "wander": "ecgflow.transforms.augmentation:Wander",
        "wave-sizes": "ecgflow.transforms.labelled:WaveSizes",
        "zscore": "ecgflow.transforms.scaling:ZScore",
    },
    "head": {
        "knn": "ecgflow.heads.estimators:knn",
        "logistic": "ecgflow.heads.estimators:logistic",
        "random-forest": "ecgflow.heads.estimators:random_forest",
        "ridge": "ecgflow.heads.estimators:ridge",
        "sgd": "ecgflow.heads.estimators:sgd",
        "svm": "ecgflow.heads.estimators:svm",
        "xgboost": "ecgflow.heads.estimators:xgboost",
    },
    "loss": {
        "binary-cross-entropy": "ecgflow.training.losses:BinaryCrossEntropy",
        "cross-entropy": "ecgflow.training.losses:CrossEntropy",
        "dice": "ecgflow.training.losses:Dice",
        "focal": "ecgflow.training.losses:Focal",
        "huber": "ecgflow.training.losses:Huber",
        "label-smoothing": "ecgflow.training.losses:LabelSmoothing",
        "mae": "ecgflow.training.losses:AbsoluteError",
        "mse": "ecgflow.training.losses:SquaredError",
    },
    "dataset": {
        "aami-beats": "ecgflow.datasets.beat_sets:AamiBeats",
        "aha-ludb-beats": "ecgflow.datasets.beat_sets:AhaLudbBeats",
        "annotated": "ecgflow.datasets.custom.annotated:AnnotatedFolder",
        "arr-chf-nsr": "ecgflow.datasets.cohorts:ArrChfNsr",
        "challenge": "ecgflow.datasets.custom.folders:ChallengeFolder",
        "challenge-2017": "ecgflow.datasets.challenge_2017:Challenge2017",
        "ecgdata-mat": "ecgflow.datasets.ecgdata:EcgDataMat",
        "folders": "ecgflow.datasets.custom.folders:ClassFolders",
        "holter-beats": "ecgflow.datasets.holter_beats:HolterBeats",
        "ludb": "ecgflow.datasets.ludb:Ludb",
        "manifest": "ecgflow.datasets.custom.manifest:Manifest",
        "mitdb-beats": "ecgflow.datasets.beat_sets:MitdbBeats",
        "mixed-af": "ecgflow.datasets.mixed_af:MixedAf",
        "mixed-beats": "ecgflow.datasets.beat_sets:MixedBeats",
        "mixed-qrs": "ecgflow.datasets.mixed_qrs:MixedQrs",
        "nsr-sv-st-mi": "ecgflow.datasets.cohorts:NsrSvStMi",
        "physionet": "ecgflow.datasets.custom.annotated:AnnotatedDatabase",
        "ptb-xl": "ecgflow.datasets.ptb_xl:PtbXl",
        "simulated": "ecgflow.datasets.simulated:SimulatedCohort",
    },
    "reader": {
        "biopac": "ecgflow.io.biopac_reader:BiopacReader",
        "dicom": "ecgflow.io.clinical_readers:DicomReader",
        "edf": "ecgflow.io.edf_reader:EdfReader",
        "hdf5": "ecgflow.io.hdf5_reader:Hdf5Reader",
        "matlab": "ecgflow.io.matlab_reader:MatlabReader",
        "numpy": "ecgflow.io.numpy_reader:NumpyReader",
        "parquet": "ecgflow.io.tables.parquet_reader:ParquetReader",
        "scp": "ecgflow.io.clinical_readers:ScpReader",
        "table": "ecgflow.io.tables.reader:TableReader",
        "wfdb": "ecgflow.io.wfdb_reader:WfdbReader",
        "xml": "ecgflow.io.clinical_readers:XmlReader",
    },
    "explainer": {
        "grad-cam": "ecgflow.explain.grad_cam:GradCAM",
        "integrated-gradients": "ecgflow.explain.gradients:IntegratedGradients",
        "occlusion": "ecgflow.explain.occlusion:Occlusion",
        "shap": "ecgflow.explain.gradients:ExpectedGradients",
    },
}
# These came after the first release. A plug-in may have had the name before, and then keeps it.
YIELDING = {
    "backbone": ("beatnet", "inceptiontime", "rhythmnet", "unet1d", "xresnet1d"),
    "transform": (
        "compress",
        "gap-warp",
        "interference",
        "no-ecg",
        "pause",
        "tachycardia",
        "recorded-noise",
        "wave-sizes",
    ),
    "head": ("ridge",),
    "reader": ("biopac", "dicom", "hdf5", "parquet", "scp", "xml"),
    "dataset": (
        "annotated",
        "challenge-2017",
        "holter-beats",
        "ludb",
        "mixed-af",
        "mixed-qrs",
        "physionet",
    ),
}
KINDS = tuple(_BUILT_IN)
PLURALS = {kind: kind + ("es" if kind.endswith("s") else "s") for kind in KINDS}
OBJECT_MARK = "@"  # In the name that an object gets in place of a registered one.
# Over a thousand backbones, which are listed only when asked for: that takes importing torch.
TIMM = "timm/"
_TIMM_MODULE = "ecgflow.backbones.timm_models"

_registered: dict[str, dict[str, Factory]] = {kind: {} for kind in KINDS}
# Factories of objects, by kind and name. They are not listed, and last while something holds them.
_objects: WeakValueDictionary[tuple[str, str], Factory] = WeakValueDictionary()


@dataclass(frozen=True)
class _Claim:
    origin: str
    target: Factory | str


def register(kind: str, name: str) -> Callable[[FactoryT], FactoryT]:
    """Decorate a factory to make it available under `name` in this process.

    Registering a name again replaces it, from a notebook, a script or the module that had it.
    A built-in name cannot be replaced, and nor can one package take another's.
    """
    _check_kind(kind)
    is_users = sys._getframe(1).f_globals.get("__name__") == "__main__"

    def decorate(factory: FactoryT) -> FactoryT:
        for old in _own_claims(kind, name):
            is_registered = old.target is _registered[kind].get(name)
            if not (is_registered and (is_users or old.target.__module__ == factory.__module__)):
                raise _conflict(kind, name, [old, _registered_claim(factory)])
        _registered[kind][name] = factory
        return factory

    return decorate


def lend(kind: str, name: str, factory: Factory) -> Factory:
    """Let an object's name find it. Returns what must be held for that to last."""
    return _objects.setdefault((kind, name), factory)


def available(kind: str, pattern: str = "*") -> list[str]:
    """The sorted names of one kind of component. A broken plug-in is left out, with a warning."""
    _check_kind(kind)
    names = {*_BUILT_IN[kind], *_registered[kind]}
    names.update(point.name for point in _entry_points(kind) if _load_plug_in(kind, point))
    if kind == "backbone" and pattern.startswith(TIMM):
        names.update(TIMM + model for model in resolve_name(f"{_TIMM_MODULE}:names")())
    return sorted(name for name in names if fnmatchcase(name, pattern))


def create(kind: str, name: str, /, **options: Any) -> Any:
    """Build a registered component, such as a transform or a backbone, with these options."""
    factory = find(kind, name)
    check_option_names(factory, options, f"{kind} {name!r}")
    try:
        inspect.signature(factory).bind(**options)
    except TypeError as error:
        raise EcgflowError(f"Cannot create {kind} {name!r}: {error}.") from None
    return factory(**options)


def find(kind: str, name: str) -> Factory:
    target = _only_claim(kind, name).target
    return resolve_name(target) if isinstance(target, str) else target


def origin(kind: str, name: str) -> str:
    """Who provides a name."""
    return _only_claim(kind, name).origin


def how_to_rebuild(kind: str, name: str) -> str:
    """What another process must do before it can use an object's name."""
    if kind == "dataset":
        return "Call ECGDataModule.from_arrays on the same arrays first, and keep its result."
    arguments = " input_shape, num_classes" if kind == "backbone" else ""
    build = f"lambda{arguments}: {name.partition(OBJECT_MARK)[0]}(...)"
    return f"Register what builds it first: ecgflow.register({kind!r}, {name!r})({build})"


def check_option_names(
    factory: Factory, names: Iterable[str], owner: str, not_offered: Iterable[str] = ()
) -> None:
    parameters = inspect.signature(factory).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return
    for name in names:
        if name not in parameters:
            offered = [key for key in parameters if key not in not_offered]
            raise EcgflowError(f"In {owner}: {unknown_name('option', name, offered)}")


def _check_kind(kind: str) -> None:
    if kind not in KINDS:
        raise unknown_name("kind", kind, KINDS)


def _entry_points(kind: str) -> list[EntryPoint]:
    changed = (Path(folder).stat().st_mtime_ns for folder in sys.path if Path(folder).exists())
    return _installed((*sys.path, *changed))[f"ecgflow.{PLURALS[kind]}"]


@lru_cache(maxsize=1)
def _installed(state: tuple[object, ...]) -> dict[str, list[EntryPoint]]:
    """Each search reads every package's metadata, and reading one file would take six."""
    found, groups = entry_points(), (f"ecgflow.{plural}" for plural in PLURALS.values())
    return {group: list(found.select(group=group)) for group in groups}


def _package_of(point: EntryPoint) -> str:
    return f"package {point.dist.name}" if point.dist else point.value


def _load_plug_in(kind: str, point: EntryPoint) -> _Claim | None:
    try:
        factory = point.load()
        if not callable(factory):
            raise TypeError(f"{point.value} is not callable")
    except (Exception, SystemExit) as error:
        warn(
            f"The {kind} plug-in {point.name!r} from {_package_of(point)} is broken and is left "
            f"out: {type(error).__name__}: {error}"
        )
        return None
    return _Claim(_package_of(point), factory)


def _registered_claim(factory: Factory) -> _Claim:
    name = getattr(factory, "__qualname__", type(factory).__name__)
    return _Claim(f"{factory.__module__}.{name}", factory)


def _own_claims(kind: str, name: str) -> list[_Claim]:
    claims = []
    if name in _BUILT_IN[kind] and name not in YIELDING.get(kind, ()):
        claims.append(_Claim("ecgflow", _BUILT_IN[kind][name]))
    if kind == "backbone" and name.startswith(TIMM):
        factory = resolve_name(f"{_TIMM_MODULE}:factory")(name.removeprefix(TIMM))
        claims.append(_Claim("ecgflow", factory))
    if name in _registered[kind]:
        claims.append(_registered_claim(_registered[kind][name]))
    return claims


def _only_claim(kind: str, name: str) -> _Claim:
    _check_kind(kind)
    points = [point for point in _entry_points(kind) if point.name == name]
    plug_ins = [claim for point in points if (claim := _load_plug_in(kind, point))]
    # A plug-in may offer one factory both by decorator and by entry point.
    claims = list({id(c.target): c for c in _own_claims(kind, name) + plug_ins}.values())
    if len(claims) > 1:
        raise _conflict(kind, name, claims)
    if claims:
        return claims[0]
    if name in _BUILT_IN[kind] and not points:
        return _Claim("ecgflow", _BUILT_IN[kind][name])
    if (factory := _objects.get((kind, name))) is not None:
        return _Claim("an object", factory)
    if OBJECT_MARK in name:
        raise EcgflowError(f"The {kind} {name!r} was an object. {how_to_rebuild(kind, name)}")
    if points:
        raise EcgflowError(
            f"The {kind} {name!r} cannot be used: {_package_of(points[0])} fails to load it. "
            "Repair or reinstall that package."
        )
    unknown = str(unknown_name(kind, name, available(kind)))
    if kind == "backbone":
        unknown += f" A model of timm is named {TIMM}{name}."
    raise EcgflowError(
        f"{unknown} If it is a plug-in, install or register that first. A registered name does "
        "not reach worker processes, such as those of n_jobs."
    )


def _conflict(kind: str, name: str, claims: list[_Claim]) -> EcgflowError:
    return EcgflowError(
        f"The {kind} name {name!r} is claimed by {' and by '.join(c.origin for c in claims)}. "
        "Rename or uninstall one of them."
    )
