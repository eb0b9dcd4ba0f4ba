"""The process that reads recordings for a live screen. It ends when the monitor closes its input, or dies.

A question is a line of JSON: a path, its place among its stay's files, what is asked, and the query. An answer is a
line with its status and its length, and then its body.
"""

import functools
import json
import sys
from pathlib import Path

from devices.files.bedside import BedsideRecording
from monitor.offline.review import Review
from monitor.outputs.review.desk import Desk


def _review(path: Path) -> Review:
    recording = BedsideRecording(path)
    recording.format = "bedside"
    return Review(recording, path=path)


def main() -> None:
    desk, answers, sys.stdout = Desk(editable=False), sys.stdout.buffer, sys.stderr
    for line in sys.stdin.buffer:
        path, place, what, query = json.loads(line)
        status, body = desk.answer(f"{path}#{place}", functools.partial(_review, Path(path)), what, query)
        answers.write(b"%d %d\n%b" % (status, len(body), body))
        answers.flush()


if __name__ == "__main__":
    main()
