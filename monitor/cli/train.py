"""`bedside train`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from monitor.studies.shipped import STUDIES, study


def train(
    shipped: Annotated[str, Option(metavar="STUDY", help=f"Rebuild shipped models: {', '.join(STUDIES)}.")],
    data: Annotated[Path, Option(metavar="DIR", help="The folder that holds the databases.")],
    out: Annotated[Path, Option(metavar="DIR", help="Where the model files go.")],
) -> None:
    """Train a model."""
    out.mkdir(parents=True, exist_ok=True)
    study(shipped).rebuild(data, out)
