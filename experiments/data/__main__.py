"""Fetch the public files against their checksums, and write the reference tables."""

import argparse
import sys
from pathlib import Path

from . import data_folder
from .folder import fill
from .sources import BASE_URL, read_sources
from .tables import read_tables

parser = argparse.ArgumentParser("python -m experiments.data", description=__doc__)
parser.add_argument("--data", type=Path, default=data_folder(), help="the folder")
parser.add_argument(
    "--base-url", default=BASE_URL, help="what serves OWNER/NAME/raw/COMMIT/PATH"
)
arguments = parser.parse_args()
sources, tables, failed = read_sources(), read_tables(), False
for message in fill(arguments.data, sources, tables, arguments.base_url):
    print(f"error: {message}", file=sys.stderr)
    failed = True
if failed:
    sys.exit(f"{arguments.data} is not complete. Tests skip where a file is missing.")
print(f"{arguments.data} holds all {len(sources)} files and {len(tables)} tables.")
