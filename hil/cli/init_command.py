"""tankbench init"""

import argparse
from pathlib import Path


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder",
        nargs="?",
        default=Path(),
        type=Path,
        metavar="DIR",
        help="where to write campaign.toml (default: here); an existing one is never replaced",
    )


def run(args: argparse.Namespace) -> int:
    from ..campaign.config.templates import write_template

    path = write_template(args.folder)
    print(f'{path} is ready. Try: tankbench run "{path}" --out "{args.folder / "results"}"')
    return 0
