"""The folder in which a run keeps its finished fits, and what must agree for it to resume."""

from pathlib import Path
from typing import Any

import pymc as pm
import xarray as xr

from pymc_matss._compat import InferenceData, from_groups, groups_of
from pymc_matss.workflow.arguments import as_path
from pymc_matss.workflow.saving import load, read_groups, save, write_atomically

_RECORD = "run.nc"
_MODEL = "model_fingerprint"
_STAMP = "summary_settings"
_WARNING = "fit_warning"


class Folder:
    """It holds the run's settings and seed, and each job's fit and summary under the job's name.

    A fit and a summary carry the fingerprint of their model. Those that version 0.1 wrote have
    none; their settings included the model, so `claim` has checked it already.
    """

    def __init__(self, folder: Any) -> None:
        self.path = as_path(folder, "folder").resolve()
        if self.path.is_file():
            raise NotADirectoryError(f"folder must be a folder; got the file {str(self.path)!r}.")

    def claim(self, settings: str, seed: int, seed_was_given: bool) -> int:
        """The run's seed. The first run's is remembered, and a different run is refused."""
        self.path.mkdir(parents=True, exist_ok=True)
        record = self.path / _RECORD
        if not record.exists():
            attrs = {"settings": settings, "seed": seed, "records_models": 1}
            write_atomically({"run": xr.Dataset(attrs=attrs)}, record)
        stored = read_groups(record)["run"].attrs
        if stored["settings"] != settings and "records_models" not in stored:
            raise self._refusal(
                "are from an earlier release, and cannot be shown to have used this model, data "
                "and settings"
            )
        if stored["settings"] != settings or (seed_was_given and stored["seed"] != seed):
            raise self._refusal("used other data, settings or another seed")
        return int(stored["seed"])

    def release_if_unused(self) -> None:
        """If nothing was kept, let a corrected call use the folder."""
        if list(self.path.glob("*.nc")) == [self.path / _RECORD]:
            (self.path / _RECORD).unlink()

    def has(self, name: str) -> bool:
        return self._fit(name).exists() or self._summary(name).exists()

    def check_model(self, name: str, fingerprint: str) -> None:
        """Refuse to go on if what the folder `has` of a job came from another model."""
        if self._summary(name).exists():
            attrs = read_groups(self._summary(name))["summary"].attrs
        else:
            attrs = read_groups(self._fit(name))["posterior"].attrs
        if attrs.get(_MODEL, fingerprint) != fingerprint:
            raise self._refusal(
                f"used another model, other covariates or another release of PyMC (see {name!r})"
            )

    def read_summary(self, name: str, stamp: str) -> xr.Dataset | None:
        """None if there is none, or if it was made with other settings of its own."""
        if not self._summary(name).exists():
            return None
        summary = read_groups(self._summary(name))["summary"]
        return summary.drop_attrs(deep=False) if summary.attrs.get(_STAMP, "") == stamp else None

    def write_summary(self, name: str, summary: xr.Dataset, fingerprint: str, stamp: str) -> None:
        attrs = {_MODEL: fingerprint} | ({_STAMP: stamp} if stamp else {})
        write_atomically({"summary": summary.assign_attrs(attrs)}, self._summary(name))

    def read_fit(self, name: str, model: pm.Model) -> tuple[InferenceData, str] | None:
        """The fit, and what it warned of; earlier releases kept that in the summary alone."""
        if not self._fit(name).exists():
            return None
        idata = load(self._fit(name), model=model)[0]
        warning = groups_of(idata)["posterior"].attrs.get(_WARNING)
        if warning is None and self._summary(name).exists():
            warning = read_groups(self._summary(name))["summary"]["warning"].item()
        return idata, warning or ""

    def write_fit(
        self, name: str, idata: InferenceData, model: pm.Model, fingerprint: str, warning: str
    ) -> None:
        groups = groups_of(idata)
        attrs = {_MODEL: fingerprint, _WARNING: warning}
        groups["posterior"] = groups["posterior"].assign_attrs(attrs)
        save(from_groups(groups), self._fit(name), model=model)

    def _fit(self, name: str) -> Path:
        return self.path / f"{name}.nc"

    def _summary(self, name: str) -> Path:
        return self.path / f"{name}.summary.nc"

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"folder must be empty or hold this same run; got {str(self.path)!r}, whose fits "
            f"{reason}. Pass another folder. These fits are left as they are, for matss.load."
        )
