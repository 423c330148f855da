"""No name, argument or field of a release is ever lost, and none is added by accident.

After adding one on purpose, run `python -m tests.releases.test_interface`.
"""

import json

import pytest

from tests.releases.record import FOLDER, current_interface, write_interface

UNRELEASED = FOLDER / "unreleased.json"


def still_fits(released, now):
    """Whether every call that fitted the released parameters fits the present ones."""
    if not isinstance(released, list):
        return released is None or released == now
    named = lambda found: [p for p in found if p[1] == "KEYWORD_ONLY"]
    ordered = lambda found: [p for p in found if p[1] != "KEYWORD_ONLY"]
    kept = ordered(now)[: len(ordered(released))] == ordered(released)
    kept &= all(p in now for p in named(released))
    added = [p for p in now if p not in released]
    return kept and all(default is not None or "VAR" in kind for _, kind, default in added)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("[0-9]*.json")), ids=lambda path: path.stem)
def test_a_released_interface_is_kept(path):
    now = current_interface()
    released = json.loads(path.read_text())
    assert [k for k, v in released.items() if k not in now or not still_fits(v, now[k])] == []


def test_the_interface_is_the_recorded_one():
    assert current_interface() == json.loads(UNRELEASED.read_text())


def test_the_guard_tells_an_extension_from_a_break():
    x, tol = ["x", "POSITIONAL_OR_KEYWORD", None], ["tol", "KEYWORD_ONLY", "None"]
    assert still_fits([x], [x, tol])
    assert not still_fits([x, tol], [x])
    assert not still_fits([x], [["y", *x[1:]]])
    assert not still_fits([x], [x, [*tol[:2], None]])
    assert not still_fits([x, tol], [x, [*tol[:2], "1.0"]])


if __name__ == "__main__":
    write_interface(UNRELEASED)
