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
# The first is what make run does.
commands = ["compare", *re.findall(r"(?:`|bin/)torch-afdm ([^`\n]+)", text)]
programs = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
assert len(commands) > 1
assert programs
for command in commands:
    print(f"torch-afdm {command}", flush=True)
    subprocess.run([sys.executable, "-m", "torch_afdm", *shlex.split(command)], check=True)
for program in programs:
    subprocess.run([sys.executable, "-c", program], check=True)
