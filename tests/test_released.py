"""Programs that were written against a release keep working."""

import json
from pathlib import Path

import pytest

from tests.released import interface

RELEASES = {
    path.stem: json.loads(path.read_text())
    for path in Path(interface.__file__).parent.glob("*.json")
}
# `be.fit` samples only where that is cheap. All that could be read from its fits still can be.
# A match of many values no longer rules out the truth. A cutoff or a rank means what it did.
SINCE_A48D2A4 = {
    "fit": ["method has another default"],
    "history_match": ["cutoff has another default", "rank has another default"],
}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def breaks(before, now):
    """The ways in which a call that suited the arguments `before` could now go wrong."""
    if before is None:
        return []
    if now is None:
        return ["it is no longer a function"]
    found, old = [], {name for name, _, _ in before}
    by_name = {name: (at, kind, default) for at, (name, kind, default) in enumerate(now)}
    for at, (name, kind, default) in enumerate(before):
        if name not in by_name:
            found.append(f"{name} is gone")
        elif kind in POSITIONAL and by_name[name][:2] != (at, kind):
            found.append(f"{name} has moved")
        elif default is not None and by_name[name][2] != default:
            found.append(f"{name} has another default")
    return found + [
        f"{name} is new and required"
        for name, kind, default in now
        if name not in old and default is None and not kind.startswith("VAR")
    ]


@pytest.mark.parametrize(
    "changed",
    [lambda a: 0, lambda b, a: 0, lambda a, *, b=1: 0, lambda a, b=2: 0, lambda a, b=1, *, c: 0],
)
def test_the_check_sees_a_break(changed):
    before = interface.arguments(lambda a, b=1: 0)
    assert breaks(before, interface.arguments(changed))
    assert not breaks(before, interface.arguments(lambda a, b=1, c=2, **more: 0))


@pytest.mark.xdist_group("t-process")
@pytest.mark.parametrize("release", RELEASES)
def test_names_and_arguments_remain(release):
    pinned, now = RELEASES[release]["names"], interface.names()
    assert [name for name in pinned if name not in now] == []
    found = {name: breaks(before, now[name]) for name, before in pinned.items()}
    assert {name: each for name, each in found.items() if each} == (
        SINCE_A48D2A4 if release == "a48d2a4" else {}
    )


@pytest.mark.parametrize("release", RELEASES)
def test_flags_remain(release):
    now = interface.flags()
    for command, flags in RELEASES[release]["flags"].items():
        assert set(flags) <= set(now[command]), command
        required = {flag for flag, needed in now[command].items() if needed}
        assert required <= {flag for flag, needed in flags.items() if needed}, command


@pytest.mark.parametrize(
    ("release", "name"),
    [
        pytest.param(release, name, marks=pytest.mark.xdist_group(name))
        for release, pinned in RELEASES.items()
        for name in pinned["sites"]
    ],
)
def test_the_sites_of_the_numpyro_models_remain(release, name):
    assert interface.sites(name) == RELEASES[release]["sites"][name]
