"""A user's C with the files that it includes, to be sent to a computer that cannot see them."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from cells.support.errors import InputError
from cells.support.files import replacing
from estimators.c.build import Program, digest_of
from estimators.c.cache import temporary_folder


@dataclass(frozen=True)
class Bundle:
    path: Path
    files: dict[Path, bytes]  # by absolute path, that one first

    @classmethod
    def read(cls, path: Path) -> Self:
        return cls(path, Program(str(path), path=path).files())

    @property
    def digest(self) -> str:
        return digest_of(self.files.values())

    def here(self) -> Path:
        """The file itself if this computer has it unchanged, and otherwise a copy."""
        with suppress(InputError):
            if self.read(self.path).digest == self.digest:
                return self.path
        folder = temporary_folder() / digest_of([self.digest.encode(), os.fsencode(self.path)])
        copies = [folder.joinpath(*Path(os.path.normpath(path)).parts[1:]) for path in self.files]
        for copy, content in zip(copies, self.files.values(), strict=True):
            if not copy.exists():
                copy.parent.mkdir(parents=True, exist_ok=True)
                with replacing(copy) as file:
                    file.write(content)
        return copies[0]
