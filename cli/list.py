"""`dremsim list`."""

from __future__ import annotations

import inspect
import textwrap
from argparse import Namespace

from ..framework import find_blocks, find_diagrams


def command(arguments: Namespace) -> None:
    diagrams, blocks = find_diagrams(), find_blocks()
    print("Diagrams, and what --set can change:")
    width = max(map(len, diagrams), default=0)
    for name, builder in diagrams.items():
        print(f"  {name:{width}}  {(inspect.getdoc(builder) or '').partition(chr(10))[0]}")
        if names := ", ".join(inspect.signature(builder).parameters):
            print(f"  {'':{width}}  ({names})")
    print("\nBlocks:")
    print(textwrap.fill(", ".join(blocks), 100, initial_indent="  ", subsequent_indent="  "))
