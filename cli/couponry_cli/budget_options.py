"""The flags of every command that solves for a floor."""

from typing import Annotated, Literal

import typer

Floor = Annotated[float, typer.Option(metavar="P", help="The floor on the average price paid.")]
Objective = Annotated[
    Literal["revenue", "conversions", "profit"], typer.Option(help="What to maximise.")
]
UnitCost = Annotated[
    float, typer.Option(metavar="C", help="The cost of one sale, for the profit objective.")
]
