"""Public names and signatures never change. Run this module to record new ones."""

import inspect
import pathlib
import re

import jaxpgd
import jaxpgd.optax

SNAPSHOT = pathlib.Path(__file__).with_name("public_api.txt")
HOOKS = {"_project", "_prox", "_value", "_requirements", "_convex", "_separable"}
BASES = (jaxpgd.sets.Set, jaxpgd.penalties.Penalty)


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values()]
    text = str(found.replace(parameters=bare, return_annotation=found.empty))
    return re.sub(r"<.*?>", "...", text)


def lines(name, value):
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from lines(f"{name}.{member}", getattr(value, member))
    elif value is jaxpgd.Status:
        yield from (f"{name}.{status.name} = {status.value}" for status in value)
    elif value is jaxpgd.ConvergenceWarning:
        yield name
    elif inspect.isclass(value):
        arguments = inspect.signature(value).parameters
        if any(key.startswith("_") for key in arguments):  # only the library makes one
            yield from (f"{name}.{key}" for key in arguments if not key.startswith("_"))
        else:
            yield name + signature(value)
        inherited = dir(BASES[0]) if issubclass(value, BASES) and value not in BASES else ()
        for key, member in inspect.getmembers(value):
            public = not key.startswith("_") or key in HOOKS
            if public and key not in inherited and inspect.isfunction(member):
                yield f"{name}.{key}{signature(member)}"
            elif public and key not in inherited and isinstance(member, property):
                yield f"{name}.{key}"
    else:
        yield name + signature(value)


def current():
    return sorted([*lines("jaxpgd", jaxpgd), *lines("jaxpgd.optax", jaxpgd.optax)])


def test_the_public_names_and_signatures_are_the_recorded_ones():
    assert current() == SNAPSHOT.read_text().splitlines()


if __name__ == "__main__":
    SNAPSHOT.write_text("\n".join(current()) + "\n")
