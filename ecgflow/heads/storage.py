"""The files of fitted heads. Each holds one estimator, or a list with one for each output."""

import inspect
import json
import warnings
import zipfile
from collections.abc import Collection
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from ecgflow.errors import EcgflowError, abridged
from ecgflow.heads.forest import Forest

ARRAYS, SKOPS = ".npz", ".skops"

# Parts of a calibrated classifier that hold only arrays, but are not on skops's own list.
_TRUSTED = {"sklearn.calibration._CalibratedClassifier", "sklearn.calibration._SigmoidCalibration"}
_FORESTS = ("RandomForestClassifier", "RandomForestRegressor")
_BOOSTERS = ("XGBClassifier", "XGBRegressor")


def write_head(stored: Any, path: Path) -> None:
    if path.suffix == SKOPS:
        import skops.io

        skops.io.dump(stored, path)
        return
    arrays: dict[str, Any] = {"is_list": type(stored) is list}
    for number, estimator in enumerate(stored if arrays["is_list"] else [stored]):
        if (kind := type(estimator).__name__) in _BOOSTERS:
            own: Any = {kind: np.frombuffer(estimator.get_booster().save_raw("ubj"), np.uint8)}
        else:
            own = vars(Forest.of_estimator(estimator))
        arrays |= {f"{number}/{name}": values for name, values in own.items()}
    np.savez_compressed(path, **arrays)


def read_head(path: Path, trusted: Collection[str]) -> Any:
    """`trusted` are types that a skops file may hold. The file itself has no say in that."""
    try:
        if path.suffix == ARRAYS:
            return _read_arrays(path)
        return _forests_in_skops(path) or _read_skops(path, _TRUSTED | set(trusted))
    except Exception as error:  # A damaged archive fails in many ways.
        # NumPy's own text for a pickled object advises loading it unsafely.
        reason = "it holds more than arrays" if "pickle" in str(error) else error
        raise EcgflowError(f"Cannot read the head {path}: {reason}") from error


def _read_arrays(path: Path) -> Any:
    parts: dict[str, dict[str, Any]] = {}
    with path.open("rb") as stream, np.load(stream) as file:
        for key in file:
            if "/" in key:
                number, name = key.split("/")
                parts.setdefault(number, {})[name] = file[key]
        estimators = [_estimator_of(parts[str(number)]) for number in range(len(parts))]
        return estimators if file["is_list"] else estimators[0]


def _estimator_of(arrays: dict[str, Any]) -> Any:
    for kind in set(arrays) & set(_BOOSTERS):
        from ecgflow.heads.estimators import imported_xgboost

        booster = getattr(imported_xgboost(), kind)()
        booster.load_model(bytearray(arrays[kind]))
        return booster
    return Forest(**arrays)


def _forests_in_skops(path: Path) -> Forest | list[Forest] | None:
    """Read as arrays: scikit-learn's trees refuse the nodes of other versions."""
    with zipfile.ZipFile(path) as archive:

        def array(node: dict[str, Any]) -> Any:
            return np.load(BytesIO(archive.read(node["file"])))

        def state(node: dict[str, Any]) -> dict[str, Any]:
            return node["content"]["content"]

        def forest(own: dict[str, Any]) -> Forest:
            trees: list[Any] = []
            for tree in (state(state(each)["tree_"]) for each in own["estimators_"]["content"]):
                nodes, columns = array(tree["nodes"]), "left_child right_child feature threshold"
                trees.append((*(nodes[name] for name in columns.split()), array(tree["values"])))
            return Forest.of_trees(trees, array(own["classes_"]) if "classes_" in own else ())

        top = json.loads(archive.read("schema.json"))
        is_list = top["__class__"] == "list"
        stored = top["content"] if is_list else [top]
        kinds = {f"{each['__module__']}.{each['__class__']}" for each in stored}
        if not kinds <= {f"sklearn.ensemble._forest.{name}" for name in _FORESTS}:
            return None
        try:
            forests = [forest(state(each)) for each in stored]
        except (
            KeyError,
            ValueError,
        ):  # A plug-in's forest from a later version: skops may know it.
            return None
        return forests if is_list else forests[0]


def _read_skops(path: Path, trusted: set[str]) -> Any:
    import skops.io
    from sklearn.exceptions import InconsistentVersionWarning

    if foreign := sorted(set(skops.io.get_untrusted_types(file=path)) - trusted):
        raise ValueError(
            f"it holds types that are not trusted: {abridged(foreign)}. A head's factory lists its "
            "own types in `trusted_types`"
        )
    with warnings.catch_warnings():
        # One for each part of the estimator. The run gives a single warning instead.
        warnings.simplefilter("ignore", InconsistentVersionWarning)
        stored = skops.io.load(path, trusted=sorted(trusted))
    _add_missing_settings(stored, set())
    return stored


def _add_missing_settings(value: Any, seen: set[int]) -> None:
    """An estimator from another scikit-learn may lack an argument that this one looks at."""
    if id(value) in seen:
        return
    seen.add(id(value))
    inner = value if isinstance(value, list | tuple) else []
    if type(value).__module__.startswith("sklearn.") and hasattr(value, "__dict__"):
        inner = list(vars(value).values())
        arguments = (
            inspect.signature(type(value)).parameters if hasattr(value, "get_params") else {}
        )
        for name, argument in arguments.items():
            if argument.default is not argument.empty and not hasattr(value, name):
                setattr(value, name, argument.default)
    for each in inner:
        _add_missing_settings(each, seen)
