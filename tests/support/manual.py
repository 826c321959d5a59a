"""Runs the samples of the README and the manual. As a program it renews their output and pictures.

The Python blocks of a page run as one script. From a block that imports an optional backend up to
one that imports another, blocks belong to that backend; those before any such import are the page's
set-up, and run with each. A `text` block right after a sample is what it prints.
"""

import re
import sys
import tempfile
from pathlib import Path

from tests.support.processes import run_python

ROOT = Path(__file__).parents[2]
PICTURES = ROOT / "docs" / "pictures"
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
SAMPLE = re.compile(
    r"^(?P<block>```python\n(?P<code>.*?)^```\n)(?:\n```text\n(?P<output>.*?)^```\n)?",
    re.MULTILINE | re.DOTALL,
)
_IMPORT = re.compile(r"^\s*(?:import|from)\s+(jax|torch|cupy)\b", re.MULTILINE)
_END = "<end of sample>"


def samples_of(text):
    """Map each backend to the samples that it runs, as matches of `SAMPLE`."""
    set_up, samples, current = [], {}, None
    for sample in SAMPLE.finditer(text):
        if found := _IMPORT.search(sample["code"]):
            current = found[1]
        if current is None:
            set_up.append(sample)
        else:
            samples.setdefault(current, list(set_up)).append(sample)
    return samples or ({"numpy": set_up} if set_up else {})


def run(codes, folder):
    """Run pieces of code as one script in `folder`, and return what each printed."""
    script = "".join(f"{code}\nprint({_END!r})\n" for code in codes)
    (folder / "page.py").write_text(script, encoding="utf-8")
    outputs = run_python("-X", "utf8", "page.py", cwd=folder).split(f"{_END}\n")[:-1]
    return [re.sub(r" +$", "", output, flags=re.MULTILINE) for output in outputs]


def renew(page):
    # It comes with matplotlib. A palette makes a picture a third of the size.
    from PIL import Image

    text, printed = page.read_text(encoding="utf-8"), {}
    for backend, samples in samples_of(text).items():
        if backend not in ("numpy", "jax"):
            continue
        with tempfile.TemporaryDirectory() as folder:
            outputs = run([sample["code"] for sample in samples], Path(folder))
            printed |= {s.start(): output for s, output in zip(samples, outputs, strict=True)}
            for path in Path(folder).glob("*.png"):
                with Image.open(path) as picture:
                    small = picture.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
                small.save(PICTURES / path.name, optimize=True)

    def with_output(sample):
        output = printed.get(sample.start(), sample["output"])
        return sample["block"] + (f"\n```text\n{output}```\n" if output else "")

    page.write_text(SAMPLE.sub(with_output, text), encoding="utf-8")


if __name__ == "__main__":
    for page in list(map(Path, sys.argv[1:])) or PAGES:
        renew(page)
