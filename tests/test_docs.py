"""The code in the README, the docs and the docstrings runs, and so do the examples."""

import doctest
import inspect
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from helpers import ROOT, gaussian
from media import moving_bars, write_portraits, write_video

import einop
from einop._cli import main

# The tutorials have tests of their own, in tests/examples.
PAGES = [ROOT / "README.md", *sorted([*ROOT.glob("docs/*.md"), *ROOT.glob("docs/guides/*.md")])]
PUBLIC = {name: getattr(einop, name) for name in einop.__all__}


@pytest.fixture
def users_folder(tmp_path, monkeypatch):
    """The working directory, with the files that the docs suppose their reader to have."""
    samples = pytest.importorskip("iris_sample_data")
    pyplot = pytest.importorskip("matplotlib.pyplot")
    monkeypatch.chdir(tmp_path)
    shutil.copy(Path(samples.path, "ostia_monthly.nc"), "sst.nc")
    np.save("field.npy", gaussian((8, 9, 20)))
    scipy.io.mmwrite("matrix.mtx", scipy.sparse.coo_array(gaussian((30, 20))))
    write_video("clip.mkv", moving_bars(24, 32, 12))
    Path("clip.mkv").rename("clip.mp4")
    shutil.copy(next(write_portraits(Path("people")).rglob("*.png")), "visitor.png")
    yield tmp_path
    pyplot.close("all")


def run_doctest(test):
    report = []
    outcome = doctest.DocTestRunner().run(test, out=report.append, clear_globs=False)
    assert not outcome.failed, "".join(report)


def blocks(page):
    text = page.read_text(encoding="utf-8")
    return re.findall(r"^```(python|pycon|sh)\n(.*?)^```$", text, re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_page(page, users_folder):
    names = {}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "pycon":
            test = doctest.DocTestParser().get_doctest(code, names, page.name, None, 0)
            run_doctest(test)
            names = test.globs
        else:
            for command in re.findall(r"^einop (.*)", code, re.MULTILINE):
                assert main(shlex.split(command)) == 0, command
            for script in re.findall(r"examples/\S+\.py", code):
                assert (ROOT / script).is_file()


def test_the_readme_shows_what_its_command_prints(users_folder, capsys):
    text = PAGES[0].read_text(encoding="utf-8")
    command, shown = re.search(r"^\$ einop (.*?)\n(.*?)^```", text, re.M | re.S).groups()
    assert main(shlex.split(command)) == 0
    printed, number = capsys.readouterr().out, re.compile(r"\d+\.\d+")
    assert number.sub("", printed).split() == number.sub("", shown).split()
    found, promised = (np.array(number.findall(own), float) for own in (printed, shown))
    np.testing.assert_allclose(found, promised, rtol=1e-3, atol=2e-4)


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring(name):
    assert inspect.getdoc(PUBLIC[name])
    for test in doctest.DocTestFinder().find(PUBLIC[name], extraglobs={"np": np, "einop": einop}):
        run_doctest(test)


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: einop\.(\w+)$", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(PUBLIC)


EXAMPLES = {
    "quickstart.py": "ostia.png",
    "blur.py": "blur.png",
    "dead_pixels.py": "dead_pixels.png",
    "benchmarks/copies.py --sides 32": "einop",
    "benchmarks/commands.py pca-csv --sides 12 --rounds 1": "pca-csv",
    "benchmarks/everyday.py svds kronsum --rounds 1": "kronsum",
    "benchmarks/solvers.py callable-random lstsq-sparse-small --rounds 1": "against",
    "mca.py": "mca.png",
    "spin_chain.py --spins 10": "spin_chain.png",
    "channel_flow.py --points 500": "channel_flow.png",
    "benchmarks/functions.py heat-short eig-flow --times 0.05 --rounds 1": "eigs",
    "pde.py": "condition number",
    "stokes.py --cells 24": "stokes.png",
    "paper.py --quick": "paper.png",
    "video.py clip.mp4 --size 12 16 --ranks 2 4": "video-error.png",
    "faces.py people --size 16 12 --ranks 2 4 --splits 1": "100.0%",
    "benchmarks/speed.py 'hidden random' --rounds 1": "PROPACK",
    "benchmarks/scale.py einop svds --gigabytes 0.01 --cols 100 -k 2": "svds",
}


@pytest.mark.parametrize("command", EXAMPLES)
@pytest.mark.slow
def test_example(command, users_folder):
    script, *arguments = shlex.split(command)
    if "scale" in script and sys.platform != "linux":
        pytest.skip("this benchmark reads its peak memory from Linux")
    done = subprocess.run(
        [sys.executable, ROOT / "examples" / script, *arguments],
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stderr
    assert EXAMPLES[command] in done.stdout
    for picture in re.findall(r"[\w-]+\.png", done.stdout):
        assert Path(picture).stat().st_size > 5000
