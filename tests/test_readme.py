import re
from pathlib import Path

from reference import measured, never_rises

ROOT = Path(__file__).parents[1]
BLOCKS = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)


def test_the_first_example_prints_what_it_says(capsys):
    exec(BLOCKS[0], {})
    promised = re.findall(r"^print\(.*\)  # (.*)$", BLOCKS[0], re.MULTILINE)
    assert promised
    assert capsys.readouterr().out.splitlines() == promised


def test_the_measured_scan_comes_down_to_its_floor(monkeypatch):
    (block,) = BLOCKS[1:]
    monkeypatch.chdir(measured(re.search(r'read_cxi\("(.*)"\)', block)[1]).parent)
    names = {}
    exec(block, names)
    assert never_rises(names["result"])
    assert names["result"].deviance < 4.2
