"""`bedside evaluate`."""

import json
from pathlib import Path
from typing import Annotated

from typer import Option

from dsp.events import plain
from monitor.studies.shipped import STUDIES, study


def evaluate(
    shipped: Annotated[str, Option(metavar="STUDY", help=f"Give the published figures: {', '.join(STUDIES)}.")],
    data: Annotated[Path, Option(metavar="DIR", help="The folder that holds the databases.")],
) -> None:
    """Measure on subjects that training never saw."""
    print(json.dumps(plain(study(shipped).validate(data)), indent=2))
