"""Runs the guides' commands in a shell, as written but for the ports and the lease."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.live import on_free_ports

ROOT = Path(__file__).parent.parent
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]

PRELUDE = """set -e
init() { pointsman init "$@"; cp adapted.toml "$1"; }
terminal() { "$@" 2> "$2.log" & until [ -s "$2.log" ]; do sleep 0.02; done; }
"""

EXPECTED = {
    "first-minute": ["W1 is right", "W1  FALLBACK_MODE", "W1 is left", "turn to right: arrived"],
    "first-throw": ["coil 512", "input left  ", "not armed", "W1 is right"],
    "own-interlocking": ["W2  connected  right", "UDP"],
    "three-hosts": ["W1 is right", "not applied", "PM4: added", "W1 is left"],
    "misbehaving-points": [
        "W1 wrong-position",
        "W1  connected  left",
        "W1 channel-dead 1",
        "W1 is left",
    ],
    "spreadsheet": [
        "W1,PM1,0x101,,A1,0,1,0,1,2,",
        'machines.PM1 = { module = "B5", coils = { left = 20, right = 21 }',
        "row 77, column C (sci.id)",
        "id 0x129 (297)",
    ],
    "pytest": ["3 passed"],
    "killing-actors": [
        "no connection",
        "W1  connected  right",
        "10 faults",
        "hit W1/PM1, W1/PM2\n",
    ],
}


@pytest.mark.timeout(300)
@pytest.mark.parametrize("guide", sorted(ROOT.glob("docs/guides/*.md")), ids=lambda path: path.stem)
def test_a_guide_works_as_written(guide, tmp_path, state):
    script = "".join(re.findall(r"```sh\n(.*?)```", guide.read_text(), re.DOTALL))
    if "tshark" in script and not shutil.which("tshark"):
        pytest.skip("needs tshark")
    # What the reader leaves running in another terminal is ready once it has logged a line.
    script, terminals = re.subn(r"(?m)^(.*) # in a \w+ terminal$", r"terminal \1", script)
    script += "".join(f"kill %{job}; wait %{job}\n" for job in range(terminals, 0, -1))
    example = re.search(r"--example (\S+)", script)
    source = ROOT / (f"configs/{example[1]}.toml" if example else "pointsman/cli/starter.toml")
    text = on_free_ports(source.read_text()).replace("lease = 0.2", "lease = 0.8")
    text += "[supervision]\nlease = 0.8\n" * ("[supervision]" not in text)
    (tmp_path / "adapted.toml").write_text(text.replace('"modbus"', '"modbus"\ntimeout = 0.6'))
    script = PRELUDE + script.replace("pointsman init", "init")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    with subprocess.Popen(
        ["bash", "-c", script + "wait"],
        cwd=tmp_path,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        process_group=0,
    ) as shell:
        try:
            shell.wait(280)
        finally:
            if shell.returncode != 0:
                os.killpg(shell.pid, signal.SIGKILL)
        out = shell.stdout.read()
    assert shell.returncode == 0, out
    assert [each for each in EXPECTED[guide.stem] if each not in out] == [], out


def test_every_link_in_the_manual_leads_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text()):
            name, _, anchor = target.partition("#")
            path = page.parent / name if name else page
            assert path.exists(), f"{page.name}: {target}"
            if anchor:
                titles = re.findall(r"(?m)^#+ (.*)", path.read_text())
                anchors = [
                    re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in titles
                ]
                assert anchor in anchors, f"{page.name}: {target}"
