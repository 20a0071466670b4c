"""A program written against a release still works: all that `tests/released` lists is there."""

import json

import pytest

from tests import interface
from tests.support import ROOT, same_worker

RELEASES = {
    path.stem: json.loads(path.read_text()) for path in (ROOT / "tests/released").glob("*.json")
}
each_release = pytest.mark.parametrize("release", RELEASES.values(), ids=list(RELEASES))


def broken_calls(released, present):
    """The arguments that have gone, moved, changed their default or become required."""
    positional = [argument for argument in released if "positional" in argument.split()[1]]
    moved = [old for old, new in zip(positional, present, strict=False) if old != new]
    required = [new for new in present if " = " not in new and " var_" not in new]
    return moved + sorted(set(released) - set(present) | set(required) - set(released))


def test_a_changed_argument_is_noticed():
    a, b = "a positional_or_keyword", "b positional_or_keyword = 1"
    assert not broken_calls([a, b], [a, b, "c keyword_only = 2"])
    for changed in ([a], [b, a], [a, b + "0"], [a, b, "c keyword_only"], [a, "c" + b[1:], b]):
        assert broken_calls([a, b], changed)


@each_release
def test_names_and_their_arguments_remain(release):
    broken = {}
    for path, old in release["names"].items():
        new = interface.describe(path)
        assert old.get("values", {}).items() <= new.get("values", {}).items()
        assert set(old.get("bases", ())) <= set(new.get("bases", ()))
        broken[path] = broken_calls(old.get("arguments", []), new.get("arguments", []))
        for name, arguments in old.get("members", {}).items():
            assert name in new["members"], path
            broken[f"{path}.{name}"] = broken_calls(arguments or [], new["members"][name] or [])
    assert {path: found for path, found in broken.items() if found} == {}


@each_release
def test_flags_and_their_defaults_remain(release):
    present = interface.flags()
    for command, flags in release["flags"].items():
        assert flags.items() <= present[command].items()


def worker_for(line):
    groups = {"calibrate": "calibration", "evaluate": "programme", "plan": "programme"}
    return same_worker(groups.get(line.split()[0], "osman"))


@pytest.mark.parametrize(
    "line", [pytest.param(line, marks=worker_for(line)) for line in interface.COMMANDS_WITH_JSON]
)
def test_json_keys_remain(line):
    released = {key for release in RELEASES.values() for key in release["json"].get(line, ())}
    assert released
    assert released <= set(interface.json_keys(line))
