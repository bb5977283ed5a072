"""A result with the edits made to it so far: undoing them, saving them, and making them again."""

from __future__ import annotations

import inspect
import itertools
import os
import secrets
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from astroqso import editor
from astroqso.editor.draft import Draft
from astroqso.errors import AstroqsoWarning, InputError, Interrupted, unknown
from astroqso.io.files import expanded
from astroqso.io.job import Job, checked_job
from astroqso.models.builder.instruments import Observation
from astroqso.models.pixels import Pixels
from astroqso.pipeline import outputs
from astroqso.pipeline.job import Progress, read_spectra, run_job
from astroqso.pipeline.lsf import with_lsf
from astroqso.pipeline.result import Result

# An edit is the name of a function under "action", and its arguments.
Edit = dict[str, Any]
UNEDITED = "unedited.asdf"
# This many earlier results are kept for undo, since a whole sight line is large. Older ones are
# made again from the first.
_KEPT = 6


def applied(result: Result, edit: Mapping[str, Any]) -> Result:
    """Return a result after one edit."""
    arguments = dict(edit)
    if (action := arguments.pop("action", None)) not in editor.__all__:
        raise unknown("action", action, editor.__all__)
    function = getattr(editor, action)
    try:
        inspect.signature(function).bind(result, **arguments)
    except TypeError as error:
        raise InputError(f"{action}: {error}.") from None
    return function(result, **arguments)


def replayed(job: Job, **running: Any) -> Result:
    """Run a checked job with edits: fit it or open its ``result``, and then make each in turn."""
    job = dict(job)
    edits = job.pop("edits", [])
    if "result" in job:
        result = Result.read(job.pop("result"))
        if idle := [k for k, v in job.items() if v != (result.seed if k == "seed" else [])]:
            raise InputError(
                f"The job starts from a saved result, which {idle[0]} cannot change. Leave it out."
            )
    else:
        result = run_job(job, **running)
    for number, edit in enumerate(edits):
        try:
            result = applied(result, edit)
        except InputError as error:
            raise InputError(f"Edit {number} of the job fails. {error}") from None
    return result


class Session:
    """What a window works on: a result, or the ``job`` of spectra that are still to be fitted.

    It is saved into ``out``, or else into a new folder that is called after ``name``.
    """

    def __init__(
        self,
        result: Result | None = None,
        job: Job | None = None,
        *,
        name: str = "result",
        out: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
    ) -> None:
        self.name, self.folder = name, None if out is None else expanded(out).absolute()
        # A notebook may change its folder while the window is open.
        self._home, self._overwrite = Path.cwd(), overwrite
        if self.folder is not None:
            outputs.check_folder(self.folder, [*outputs.NAMES, outputs.JOB, UNEDITED], overwrite)
        # What could not be fitted or edited is refused before any work is done on it.
        if result is None:
            self.spectra = read_spectra(keys := checked_job(job or {}))
            for pixels, own in zip(map(Pixels.of, self.spectra), keys["spectra"], strict=True):
                Observation.of(pixels, with_lsf(own, pixels)[0])
        else:
            self.spectra = result.spectra
            Draft(result.model, [Pixels.of(each) for each in result.spectra])
        self.job, self.edits = job, list[Edit]()
        self._results = {} if result is None else {0: result}
        self._saved: tuple[Result | None, list[Edit]] = result, []

    @property
    def result(self) -> Result | None:
        """The result after all the edits."""
        return self._results.get(len(self.edits))

    @property
    def unsaved(self) -> bool:
        """Whether there is a result that differs from the one last saved, or opened."""
        return self.result is not None and self._saved != (self._results[0], self.edits)

    def fit(self, ion: str, z: float, progress: Progress | None = None) -> None:
        """Fit the bare spectra: all the lines of one ion, around a redshift."""
        job = {"seed": secrets.randbits(31)} | (self.job or {})
        job["absorbers"] = [{"lines": [ion], "z": z}]
        try:
            with warnings.catch_warnings(action="ignore", category=AstroqsoWarning):
                self._results = {0: run_job(job, progress=progress)}
        except Interrupted:
            raise InputError("The fit was interrupted.") from None
        self.job = job

    def apply(self, action: str, **arguments: Any) -> None:
        """Make one edit."""
        if self.result is None:
            raise InputError("Nothing is fitted yet. Point at a line, and press a.")
        edit = {"action": action} | {k: v for k, v in arguments.items() if v is not None}
        result = applied(self.result, edit)
        self.edits.append(edit)
        self._results[len(self.edits)] = result
        if len(self.edits) > _KEPT:
            self._results.pop(len(self.edits) - _KEPT, None)

    def undo(self) -> str:
        """Take back the last edit, or else the first fit of a bare spectrum. Return which."""
        if not self.edits:
            if self.job is None or not self._results:
                raise InputError("There is nothing to undo.")
            self._results = {}
            return "fit"
        del self._results[len(self.edits)]
        undone = self.edits.pop()
        for count in range(max(self._results), len(self.edits)):
            self._results[count + 1] = applied(self._results[count], self.edits[count])
            if 0 < count <= len(self.edits) - _KEPT:
                del self._results[count]
        return undone["action"]

    def save(self) -> Path:
        """Write the result and the job that repeats it, and return their folder."""
        if self.result is None:
            raise InputError("Nothing is fitted yet, so there is nothing to save.")
        folder, first = self.folder or self._unused(), self._results[0]
        job = self.job or checked_job({"result": UNEDITED}, folder)
        if self.job is None:
            first.write(folder / UNEDITED, overwrite=self._overwrite)
        # From now on the folder is ours, even if a full disk leaves it unfinished.
        self.folder, overwrite, self._overwrite = folder, self._overwrite, True
        with warnings.catch_warnings(action="ignore", category=AstroqsoWarning):
            outputs.write_outputs(self.result, job | {"edits": self.edits}, folder, overwrite)
        self._saved = first, list(self.edits)
        return folder

    def rescue(self) -> Path:
        """Save, and if the folder cannot be written, save among the temporary files."""
        try:
            return self.save()
        except InputError:
            self.folder = Path(tempfile.mkdtemp(prefix="astroqso_"))
            return self.save()

    def _unused(self) -> Path:
        stem = self.name.removesuffix("_edited") + "_edited"
        names = itertools.chain([stem], (f"{stem}_{n}" for n in itertools.count(2)))
        return next(self._home / name for name in names if not os.path.lexists(self._home / name))
