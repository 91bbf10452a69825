"""Run every notebook of each release on today's library. It needs the git history.

./run python tests/released_notebooks.py [COMMIT …]
"""

import io
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from sglib.suite.reproduce import reproduce

RELEASES = ("f6b8612", "5f4ee32", "fb63455")  # 0.1.0, 0.2.0 and 0.3.0
ROOT = Path(__file__).parents[1]


def failures(commit):
    command = ["git", "-C", ROOT, "archive", commit, "notebooks"]
    archive = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        for member in filter(tarfile.TarInfo.isfile, tar):
            Path(folder, Path(member.name).name).write_bytes(tar.extractfile(member).read())
        records = reproduce("quick", Path(folder, "out"), source=Path(folder))
    failed = [record["name"] for record in records if record["error"]]
    print(f"{commit}: {len(records) - len(failed)} of {len(records)} notebooks ran", *failed)
    return failed


if __name__ == "__main__":
    sys.exit(any([failures(commit) for commit in sys.argv[1:] or RELEASES]))  # noqa: C419
