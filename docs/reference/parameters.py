"""Gives each parameter its own default and type in the reference.

Where a docstring describes several parameters in one entry, griffe gives them all the first one's.
"""

from typing import Any

import griffe


class OwnDefaults(griffe.Extension):
    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
        from_signature = {id(parameter.annotation) for parameter in func.parameters}
        for section in func.docstring.parsed if func.docstring else ():
            if section.kind is not griffe.DocstringSectionKind.parameters:
                continue
            for entry in section.value:
                if entry.name in func.parameters:
                    entry.value = func.parameters[entry.name].default
                    if id(entry.annotation) in from_signature:
                        entry.annotation = func.parameters[entry.name].annotation
