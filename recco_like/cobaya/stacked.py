"""The likelihood component for stacked kSZ profiles."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cobaya.theory import Provider

from recco_like.cobaya.base import DataLikelihood, check_types, check_unchanged, stopping
from recco_like.errors import InputError
from recco_like.io.files import split_choices
from recco_like.io.stacks import read_stack
from recco_like.likelihood.stack_fit import StackFit
from recco_like.numerics import Array, serial_blas
from recco_like.theory.spectra.fields import SkyFields


class StackedKSZLikelihood(DataLikelihood):
    """The Gaussian likelihood of the kSZ signal stacked on each galaxy sample.

    It measures the gas. A stack and a reconstruction from the same maps share their signal, so
    their likelihoods must not be multiplied.
    """

    file_base_name = "StackedKSZLikelihood"

    data: list[Any] | str | None
    beam: float | str
    prefix: str
    checksum: str | None

    if TYPE_CHECKING:  # Cobaya would take an annotation for an option.
        fit: StackFit

    def initialize(self) -> None:
        """Reads and checks the data."""
        with stopping(self.log):
            check_types(self)
            if not self.data:
                raise InputError("the option data is required: one file for each galaxy sample")
            self.fit = StackFit(_listed(self.data), self.beam)
            check_unchanged(self.checksum, self._digest(vars(self)), "a stack, or its beam,")

    def get_requirements(self) -> dict[str, Any]:
        """The gas stage, so that a step in an amplitude does not repeat the stack."""
        return {f"{self.prefix}velocity_response": {"stack": True}}

    @serial_blas()
    def initialize_with_provider(self, provider: Provider) -> None:
        """Ties the data to the theory's experiment."""
        super().initialize_with_provider(provider)
        stage = provider.requirement_providers[f"{self.prefix}velocity_response"]
        with stopping(self.log):
            self.fit.prepare(stage.main.model.engine.fiducial)

    def current_theory(self) -> SkyFields:
        """The small-scale sky."""
        return self.provider.get_result(f"{self.prefix}velocity_response").response.fields

    @serial_blas()
    def profiles(self) -> list[Array]:
        """The model of each sample at the current point, in µK arcmin²."""
        return self.fit.profiles(self.current_theory())

    @staticmethod
    def _files(options: Mapping[str, Any]) -> list[Path]:
        paths: list[Path] = []
        with suppress(InputError, TypeError):
            for source in _listed(options["data"]):
                paths.extend(read_stack(source).files)
        if isinstance(options["beam"], str | Path):
            with suppress(InputError):
                paths.append(split_choices(options["beam"])[0])
        return paths


def _listed(data: Any) -> list[Any]:
    if isinstance(data, list | tuple):
        return list(data)
    return [data]
