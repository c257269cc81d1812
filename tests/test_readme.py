import re
import shlex
from pathlib import Path

from pylops_pdmm._cli.arguments import parsed

TEXT = (Path(__file__).parents[1] / "README.md").read_text("utf-8")
BLOCKS = re.findall(r"```python\n(.*?)```", TEXT, re.DOTALL)


def test_the_first_example_prints_what_it_says(capsys):
    exec(BLOCKS[0], {})
    promised = re.findall(r"^print\(.*\)  # (.*)$", BLOCKS[0], re.MULTILINE)
    assert promised
    assert capsys.readouterr().out.splitlines() == promised


def test_its_commands_are_understood():
    lines = re.findall(r"^pylops-pdmm (.*)", TEXT.replace("\\\n", ""), re.MULTILINE)
    assert {parsed(shlex.split(line, comments=True)).command for line in lines} == {
        "info",
        "scan",
        "export",
    }
