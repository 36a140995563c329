"""YAML as mappings, lists and text, with line numbers.

Scalars stay text, for the settings to parse. That makes `1e-3` a number where one is wanted and
leaves `no` or `010` alone where a name is. Nothing is ever constructed from a tag.
"""

import re
from pathlib import Path
from typing import Any

import yaml

from psfcli.errors import InputError
from psfcli.io import limits
from psfcli.io.text import read_text

_DEEPEST = 12
_PLAIN_TAGS = {"map", "seq", "str", "int", "float", "bool", "null", "timestamp", "merge", "value"}


class Section(dict[str, Any]):
    """A mapping that knows where it and its keys are."""

    def __init__(self, path: Path, line: int) -> None:
        super().__init__()
        self.path, self.line = path, line
        self.lines: dict[str, int] = {}

    def fault(self, key: str | None, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines.get(key or '', self.line)}: {cause}")


def read_document(path: Path) -> Any:
    text = read_text(path, limits.YAML_BYTES).replace("\ufeff", "")
    text = re.sub(r"(?<=:)\xa0", " ", text)  # as pasted from a web page
    try:
        root = yaml.compose(text, yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        source = [*text.split("\n"), ""][line - 1]
        hint = (
            "Indent with spaces, not tabs"
            if "\t" in source
            else "Check its indentation, brackets and quotes"
        )
        hint = (
            "Put a pattern that starts with * in quotes"
            if re.search(r"[\s\[,]\*[.?_/]", source)
            else hint
        )
        raise InputError(f"{path}, line {line}: not valid YAML: {error.problem}. {hint}") from error
    except (yaml.YAMLError, RecursionError, ValueError, OverflowError) as error:
        cause = (
            "nested too deeply" if isinstance(error, RecursionError) else str(error).split("\n")[0]
        )
        raise InputError(f"{path}: not valid YAML: {cause}. Save it as plain text") from None
    return None if root is None else _Converter(path).convert(root, 0)


class _Converter:
    def __init__(self, path: Path) -> None:
        self._path, self._nodes = path, 0

    def _fault(self, node: yaml.Node, cause: str) -> InputError:
        return InputError(f"{self._path}, line {node.start_mark.line + 1}: {cause}")

    def convert(self, node: yaml.Node, depth: int) -> Any:
        self._nodes += 1
        if self._nodes > limits.YAML_NODES or depth > _DEEPEST:
            raise self._fault(
                node,
                f"aliases or nesting run past the limit of {limits.YAML_NODES} values or "
                f"{_DEEPEST} levels. Write the values out",
            )
        tag = node.tag.removeprefix("tag:yaml.org,2002:")
        if tag not in _PLAIN_TAGS:
            raise self._fault(
                node, f"the tag {tag!r} is not allowed; a batch holds only plain values. Remove it"
            )
        if isinstance(node, yaml.SequenceNode):
            return [self.convert(item, depth + 1) for item in node.value]
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, depth)
        return None if tag == "null" else node.value

    def _mapping(self, node: yaml.MappingNode, depth: int) -> Section:
        section, merged = Section(self._path, node.start_mark.line + 1), []
        for key_node, value_node in node.value:
            key, value = self.convert(key_node, depth + 1), self.convert(value_node, depth + 1)
            if not isinstance(key, str):
                raise self._fault(key_node, "a key must be a word")
            if key == "<<":
                merged += value if isinstance(value, list) else [value]
            elif key in section:
                raise self._fault(
                    key_node,
                    f"duplicate key {key!r}, first given on line {section.lines[key]}. Keep one",
                )
            else:
                section[key], section.lines[key] = value, key_node.start_mark.line + 1
        for other in merged:
            if not isinstance(other, Section):
                raise self._fault(node, "<< merges only mappings")
            for key in other.keys() - section.keys():
                section[key], section.lines[key] = other[key], other.lines[key]
        return section
