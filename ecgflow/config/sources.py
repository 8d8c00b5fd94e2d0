"""Finding a config file and reading its YAML."""

import re
from pathlib import Path
from typing import Any

import yaml

from ecgflow.config.yaml_limits import check_size, check_yaml
from ecgflow.errors import EcgflowError, unknown_name
from ecgflow.utils.text import read_text


def bundled_configs() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    # Inside the package in a wheel, and beside it in a checkout.
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    paths = {path.relative_to(folder).as_posix(): path for path in folder.rglob("*.yaml")}
    return dict(sorted(paths.items()))


def find_config(name: str) -> tuple[Path, str]:
    """The file, and a short name for runs that are made from it."""
    path = Path(name).expanduser()
    if path.is_file():
        # Every run's own file is config.yaml, so its folder is what names it.
        return path, path.resolve().parent.name if path.name == "config.yaml" else path.stem
    bundled = bundled_configs()
    for candidate in (name, f"{name}.yaml"):
        if candidate in bundled:
            return bundled[candidate], candidate.removesuffix(".yaml").replace("/", "-")
    raise EcgflowError(f"There is no file {name}. {unknown_name('bundled config', name, bundled)}")


def read_config(path: Path) -> dict[str, Any]:
    check_size(path.stat().st_size, path)
    check_yaml(text := read_text(path), path)
    try:
        content = yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f" at line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = ". Indent with spaces, not tabs" if r"'\t'" in str(error.problem) else ""
        if "\N{NO-BREAK SPACE}" in text:
            hint += ". The file holds no-break spaces: type plain ones"
        raise EcgflowError(f"{path} is not valid YAML{line}: {error.problem}{hint}.") from None
    except (yaml.YAMLError, ValueError) as error:
        raise EcgflowError(f"Cannot read the config {path}: {error}") from None
    if not isinstance(content, dict) or not content:
        raise EcgflowError(f"{path} must hold keys such as data, model and trainer.")
    return content


class _Loader(yaml.SafeLoader):
    """Refuses a repeated key, of which PyYAML would silently keep the last."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    problem = f"the key {key.value!r} is given twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


# PyYAML follows YAML 1.1, in which 1e-4 is text.
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+$"), list("-+0123456789")
)


def read_value(text: str) -> Any:
    """A command-line value, read as it would be in a config file."""
    check_yaml(text, f"The value {text[:30]!r}")
    try:
        return yaml.load(text, _Loader)
    except (yaml.YAMLError, ValueError):
        return text
