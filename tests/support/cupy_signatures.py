"""Check the simulation, and the calls recorded on it, against the real CuPy. Needs no GPU.

Usage: python -m tests.support.cupy_signatures FOLDER, after a run with CUPY_SIM_RECORD=FOLDER.
"""

import ast
import inspect
import json
import operator
import re
import subprocess
import sys
from pathlib import Path

SIMULATED = Path(__file__).with_name("simulated")
# array-api-compat emulates each of these unless CuPy has it.
PROBED = ("isdtype", "unstack", "vecdot", "linalg.vector_norm")
LIST_NAMES = """
import cupy
for path in "", "linalg.", "cuda.", "cuda.runtime.":
    print(*(path + name for name in eval(f"cupy.{path}__all__")))
for path in "ndarray.", "cuda.Device.", "cuda.MemoryPool.":
    names = eval(f"cupy.{path}__dict__")
    print(*(path + name for name in names if name[0] != "_" or callable(names[name])))
"""


def signature_of(function):
    """A compiled function gives its signature only on the first line of its docstring."""
    try:
        return inspect.signature(function)
    except ValueError:
        line = (function.__doc__ or "").strip().partition("\n")[0].replace("\\*", "*")
    found = re.match(r"[\w.]+\((.*)\)", line)
    if found is None:
        raise ValueError("no signature to check against")
    # Cython puts C types before names.
    parameters = re.sub(r"(^|, )\w+ (?=\w)", r"\1", found[1])
    source = ast.parse(f"def stub({parameters}): pass")
    arguments = source.body[0].args
    arguments.defaults = [ast.Constant(None) for _ in arguments.defaults]
    namespace = {}
    exec(f"from __future__ import annotations\n{ast.unparse(source)}", namespace)
    return inspect.signature(namespace["stub"])


def find(cupy, name):
    try:
        return operator.attrgetter(name)(cupy)
    except AttributeError:
        return None


def complaints(cupy, names, calls):
    for name in names:
        if find(cupy, name) is None and name != "newaxis":
            yield f"cupy.{name} is simulated but does not exist"
    for name in PROBED:
        if find(cupy, name) is not None and name not in names:
            yield f"cupy.{name} exists but is not simulated, so compat takes another path"
    for name, count, keywords in calls:
        try:
            signature_of(find(cupy, name)).bind(*[None] * count, **dict.fromkeys(keywords))
        except (TypeError, ValueError) as error:
            yield f"cupy.{name} with {count} positional arguments and {list(keywords)}: {error}"


def main(folder):
    import cupy

    if hasattr(cupy, "_simulation"):
        return "`import cupy` finds the simulation, not the real CuPy"
    calls = {
        (name, count, tuple(keywords))
        for path in Path(folder).glob("*.json")
        for name, count, keywords in json.loads(path.read_text())
    }
    if not calls:
        return f"no calls are recorded in {folder}"
    names = subprocess.check_output([sys.executable, "-c", LIST_NAMES], cwd=SIMULATED, text=True)
    if found := list(complaints(cupy, names.split(), sorted(calls))):
        return "\n".join(found)
    sys.stdout.write(
        f"CuPy {cupy.__version__} has all {len(names.split())} simulated names, and accepts all "
        f"{len(calls)} forms of call to {len({name for name, *_ in calls})} functions and methods\n"
    )
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
