"""The most faults that each row of a sweep may have. A row is a name and each instance's fault."""

import argparse
import json

# Unlike the other tests, a sweep spends its time running, and not compiling.
OPTIMISED = {"xla_backend_optimization_level": 2}
FAULTS = "false successes", "failures", "bad gradients"


def allowed(floor, name):
    """Which instances fail turns on the last bits, and those differ from one processor to another.

    So a count of honest failures may scatter as a Poisson count does. No other count may.
    """
    return floor[name] + (2 * (floor[name] + 1) ** 0.5 if name == "failures" else 0)


def check(path, rows):
    floor = json.loads(path.read_text())
    risen = [
        f"{row}: {len(places)} {name}, above {floor[row][name]}. The first are {places[:10]}."
        for row, found in rows
        for name in FAULTS
        if len(places := [k for k, f in enumerate(found) if f == name]) > allowed(floor[row], name)
    ]
    assert not risen, "\n".join(risen)


def report(path, rows, lower):
    """Print the counts beside the floor, and perhaps `lower` it to those that are below it."""
    floor = json.loads(path.read_text())
    print(f"{'Count / floor':32}" + "".join(f"{name:>18}" for name in FAULTS))
    for row, found in rows:
        counts = {name: found.count(name) for name in FAULTS}
        most = floor.get(row, counts)
        cells = "".join(f"{counts[name]:12} /{most[name]:4}" for name in FAULTS)
        risen = any(counts[name] > most[name] for name in FAULTS)
        print(f"{row:32}{cells}{'  risen' * risen}", flush=True)
        floor[row] = {name: min(counts[name], most[name]) for name in FAULTS}
    if lower:
        lines = [f"{json.dumps(row)}: {json.dumps(counts)}" for row, counts in floor.items()]
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main(description, path, rows):
    """`report`, as a command."""
    import conftest  # noqa: F401 (The counts depend on its XLA flags.)

    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--lower", action="store_true", help="lower the floor to these counts")
    report(path, rows, parser.parse_args().lower)
