"""Writing files: whole or not at all, and never over an input."""

import csv
import io
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxsig._errors import InputError, raise_faults
from jaxsig._files import real_path, write_whole
from jaxsig._io.cells import protect

PathLike = str | os.PathLike[str]
Content: TypeAlias = str | bytes | pd.DataFrame  # text is written as UTF-8, a table as CSV


def write_file(path: PathLike, content: Content, *, inputs: Iterable[PathLike] = ()) -> None:
    """Write one file, unless it is one of `inputs`."""
    write_files(Path(path).parent, {Path(path).name: content}, inputs=inputs)


def write_files(
    folder: PathLike, contents: Mapping[str, Content], *, inputs: Iterable[PathLike] = ()
) -> None:
    """Write files by name into a folder. None is replaced until all are safely on disk."""
    check_outputs(folder, contents, inputs=inputs)
    try:
        write_whole({Path(folder, name): as_bytes(content) for name, content in contents.items()})
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be written: {error.strerror}") from None


def check_outputs(
    folder: PathLike, names: Iterable[str], *, inputs: Iterable[PathLike] = ()
) -> None:
    """Refuse outputs that are inputs or cannot be written. Call it before a long run, too."""
    sources = [source for source in map(real_path, inputs) if source.exists()]
    faults = []
    for path in (Path(folder, name) for name in names):
        target = real_path(path)
        try:
            home = next(parent for parent in (*target.parents, target) if parent.exists())
            if target.exists() and any(map(target.samefile, sources)):
                faults.append(f"{path} is an input of this run; write somewhere else")
            elif target.exists() and not target.is_file():
                faults.append(f"{path}: cannot be written: it is not an ordinary file")
            elif target.exists() and not os.access(target, os.W_OK):
                faults.append(f"{path}: cannot be written: it is read-only")
            elif not home.is_dir():
                faults.append(f"{folder}: cannot be written: {home} is not a folder")
            elif not os.access(home, os.W_OK | os.X_OK):
                faults.append(f"{folder}: cannot be written: {home} is read-only")
        except OSError as error:
            faults.append(f"{path}: cannot be written: {error.strerror}")
    raise_faults(list(dict.fromkeys(faults)))


def csv_text(table: pd.DataFrame) -> str:
    """A table as CSV, with numbers at full precision and labels that no spreadsheet will run."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_cell, table.columns))
    writer.writerows(map(_cell, row) for row in table.itertuples(index=False, name=None))
    return text.getvalue()


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return protect(value)
    if pd.isna(value):
        return ""
    return repr(float(value)) if isinstance(value, float | np.floating) else str(value)


def as_bytes(content: Content) -> bytes:
    """What a file with this content holds."""
    if isinstance(content, bytes):
        return content
    return (content if isinstance(content, str) else csv_text(content)).encode()
