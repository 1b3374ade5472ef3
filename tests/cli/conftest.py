import json
import shlex

import numpy as np
import pytest
from helpers import gaussian

from einop._cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in a folder that holds a.npy; return its report, or its one line of error.

    What it said on standard error is then in `run.said`.
    """
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", gaussian((5, 6, 7)))

    def command(line, as_json=True):
        try:
            status = main([*shlex.split(line), *["--json"] * as_json])
        except SystemExit as stop:
            status = stop.code
        out, command.said = capsys.readouterr()
        if not status:
            return json.loads(out) if as_json else out
        assert not out
        assert command.said.startswith("einop: error: ")
        assert command.said.count("\n") == 1
        return command.said

    return command
