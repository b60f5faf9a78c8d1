"""Flags that the commands which write nodes' folders share."""

from pathlib import Path
from typing import Annotated

import typer

from tieline.model.methods import Disclosure

OutOption = Annotated[Path, typer.Option(metavar="DIR", help="Where to write the folders and nodes.json.")]
DiscloseOption = Annotated[
    Disclosure, typer.Option(help="The most that may leave an area. Its node refuses a method that needs more.")
]
IntervalOption = Annotated[
    float | None, typer.Option(metavar="SECONDS", help="Estimate this often. By default, only on request.")
]
AllowFaultsOption = Annotated[
    bool, typer.Option("--allow-faults", help="Let operators cut and degrade links, for tests and training.")
]
CaOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Your own certificate authority, in place of a new one.")
]
CaKeyOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Your authority's key, to sign with. It is not copied.")
]
CertificatesOption = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Ready-made FOLDER.crt and FOLDER.key for each node's folder, and for operator."),
]
