"""An output folder, in which jaxsig replaces or deletes only its own, unedited files."""

import json
import os
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path

from jaxsig._errors import InputError
from jaxsig._files import locked
from jaxsig._io.output import Content, PathLike, as_bytes, check_outputs, write_files
from jaxsig._results.stored import SUMMARY, checksum, read_summary, summary_text

RECORD = ".jaxsig.json"  # the checksums of what jaxsig wrote in its folder, by name


@dataclass(frozen=True)
class OutputFolder:
    """Every write and removal under `--out` goes through this.

    Attributes:
        inputs: Files that are never replaced or deleted.
        overwrite: Whether the user's other files may be replaced. They are never just deleted.
    """

    path: PathLike
    inputs: Collection[PathLike] = ()
    overwrite: bool = False

    def __truediv__(self, name: str) -> Path:
        return Path(self.path, name).expanduser()

    def within(self, name: str) -> "OutputFolder":
        """A folder in this one."""
        return replace(self, path=Path(self.path, name))

    def check(self, names: Collection[str]) -> None:
        """Refuse to write these files if that would fail, or lose anything of the user's."""
        if self.path == "":
            raise InputError("the output folder must be a path, not an empty string")
        check_outputs(self.path, [*names, RECORD], inputs=self.inputs)
        if self.overwrite:
            return
        record = self.record()
        if theirs := [n for n in names if os.path.lexists(self / n) and not self._own(n, record)]:
            files = (n + (" (edited)" if n in record else " (not one of its own)") for n in theirs)
            them = "it" if len(theirs) == 1 else "them"
            raise InputError(
                f"{self.path}: jaxsig will not replace {', '.join(files)}; move {them}, "
                "write somewhere else, or add --overwrite (overwrite=True)"
            )

    @contextmanager
    def reserved(self, names: Collection[str]) -> Iterator[None]:
        """Check the folder before a run, and keep other runs out of it meanwhile."""
        self.check(names)
        with locked(self.path):
            yield

    @contextmanager
    def or_spare(self, names: Collection[str]) -> Iterator["OutputFolder"]:
        """Where a finished run can go: here, or else in a new folder, which an error then names."""
        try:
            self.check(names)
        except InputError as error:
            spare = self.within(self.unused("results-{}"))
            yield spare
            raise InputError(*error.faults, f"the results are in {spare.path} instead") from None
        yield self

    def unused(self, pattern: str) -> str:
        """The first name of a pattern, by number, that nothing here has."""
        return next(n for n in map(pattern.format, count(1)) if not os.path.lexists(self / n))

    def write(self, contents: Mapping[str, Content]) -> None:
        """The record goes first and knows each file as old and as new, so a kill confuses none."""
        self.check(contents)
        files, record = {name: as_bytes(own) for name, own in contents.items()}, self.record()
        record |= {name: [*self._own(name, record), checksum(files[name])] for name in files}
        write_files(self.path, {RECORD: json.dumps(record) + "\n", **files}, inputs=self.inputs)

    def remove(self, names: Iterable[str]) -> None:
        """Delete those of the files that are as jaxsig wrote them, and are no inputs."""
        record = self.record()
        for name in names:
            with suppress(InputError, OSError):
                if Path(name).name == name and self._own(name, record):
                    check_outputs(self.path, [name], inputs=self.inputs)
                    (self / name).unlink()

    def record(self) -> dict[str, list[str]]:
        """Where there is none, as after an earlier release or a copy, the summary stands in."""
        with suppress(OSError, ValueError, AttributeError, TypeError):
            return {n: list(own) for n, own in json.loads((self / RECORD).read_bytes()).items()}
        with suppress(InputError, ValueError):
            summary = read_summary(self / "")
            files = summary["files"] | {SUMMARY: checksum(summary_text(summary))}
            return {name: [own] for name, own in files.items()}
        return {}

    def _own(self, name: str, record: Mapping[str, list[str]]) -> list[str]:
        """The checksum of a file, if it is as jaxsig wrote it. Only a user makes a link."""
        with suppress(OSError):
            if name in record and not (path := self / name).is_symlink():
                return [own for own in [checksum(path.read_bytes())] if own in record[name]]
        return []
