"""Run the README's Python and each torch-afdm command in it, with this interpreter, in a folder."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
text = (ROOT / "README.md").read_text(encoding="utf-8")
shutil.copytree(ROOT / "examples", "examples")
[make_run] = re.findall(r"^COMPARE := .*torch-afdm (.+)", (ROOT / "Makefile").read_text(), re.M)
commands = [make_run, *re.findall(r"(?:`|bin/)torch-afdm ([^`\n]+)", text)]
programs = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
assert {"design", "train"} <= {command.split()[0] for command in commands}
assert programs
for command in commands:
    print(f"torch-afdm {command}", flush=True)
    subprocess.run([sys.executable, "-m", "torch_afdm", *shlex.split(command)], check=True)
for program in programs:
    subprocess.run([sys.executable, "-c", program], check=True)
