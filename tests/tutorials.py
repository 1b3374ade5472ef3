"""The tutorials' pages, made from their scripts: `python tests/tutorials.py [NAME...]`.

A tutorial is a script in `examples/` whose cells start with `# %%`, as notebook editors read them.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TEXT = "# %% [markdown]\n"
SCRIPTS = {
    path.stem: path
    for path in sorted((ROOT / "examples").glob("*.py"))
    if path.read_text(encoding="utf-8").startswith(TEXT)
}
OUTPUT = re.compile(r"^```text\n.*?^```\n\n", re.MULTILINE | re.DOTALL)


def page_of(name):
    return ROOT / "docs" / "tutorials" / f"{name.replace('_', '-')}.md"


def pictures(code):
    return re.findall(r'savefig\("(.+?)"', code)


def rendered(name, names=None):
    """The page. With a dict of `names`, the code runs in it, and the page has what it prints."""
    parts = []
    for cell in re.split(r"^(?=# %%)", SCRIPTS[name].read_text(encoding="utf-8"), flags=re.M)[1:]:
        body = cell.partition("\n")[2].strip()
        if cell.startswith(TEXT):
            parts.append(re.sub(r"^# ?", "", body, flags=re.M))
            continue
        parts.append(f"```python\n{body}\n```")
        if names is not None:
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(body, name, "exec"), names)
            parts += [f"```text\n{printed.getvalue()}```"] if printed.getvalue() else []
        parts += [f"![The saved figure](../images/{own})" for own in pictures(body)]
    parts.append(f"This page is made from `examples/{name}.py`.")
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    for name in sys.argv[1:] or SCRIPTS:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            page = rendered(name, {})
            for picture in pictures(page):
                shutil.copy(picture, ROOT / "docs" / "images")
        page_of(name).write_text(page, encoding="utf-8")
