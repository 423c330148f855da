"""Fits the docstrings to the API reference: adds constructors' signatures, and fences examples."""

import inspect
import re
import textwrap
from typing import Any

import griffe

import jaxpgd

EXAMPLE = re.compile(r"(?:^Examples:\n)?((?:^ *>>> .*\n?(?:^.+\n?)*))", re.MULTILINE)
INNER_PRODUCT = re.compile(r"<([a-zA-Z][^<>\n]*, [^<>\n]*)>")


class Reference(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is None:
            return
        fence = lambda found: f"```pycon\n{textwrap.dedent(found[1]).rstrip()}\n```\n"
        text = INNER_PRODUCT.sub(r"&lt;\1>", obj.docstring.value)  # or it would pass for a tag
        obj.docstring.value = EXAMPLE.sub(fence, text)
        # Constructors are generated on import, so they are not in the source.
        for module in (jaxpgd.sets, jaxpgd.penalties, jaxpgd.methods, jaxpgd.derivatives):
            if obj.is_class and obj.name in module.__all__:
                found = inspect.signature(getattr(module, obj.name))
                bare = [p.replace(annotation=p.empty) for p in found.parameters.values()]
                if not any(p.name.startswith("_") for p in bare):
                    call = found.replace(parameters=bare, return_annotation=found.empty)
                    obj.docstring.value = f"`{obj.name}{call}`\n\n{obj.docstring.value}"
