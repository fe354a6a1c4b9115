"""What our Cobaya classes share: option checks, errors, documentation and the guard on resuming."""

import hashlib
import inspect
import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from types import UnionType
from typing import TYPE_CHECKING, Any, get_args, get_origin

import numpy as np
from cobaya.component import HasDefaults
from cobaya.likelihood import Likelihood
from cobaya.log import LoggedError

from recco_like.errors import InputError, UnphysicalError
from recco_like.io.files import checksum
from recco_like.likelihood.fit import Fit
from recco_like.likelihood.gaussian import GaussianFit
from recco_like.likelihood.wishart_fit import WishartFit
from recco_like.log import call
from recco_like.numerics import Array, serial_blas
from recco_like.theory.config.experiment import plain

#: What a theory provides, after its prefix.
PRODUCT = "velocity_spectra"


class Documented(HasDefaults):
    """Gives `cobaya-doc` the inherited options too, and `cobaya-bib` the paper."""

    @classmethod
    def get_defaults(cls, return_yaml: bool = False, *args: Any, **kwargs: Any) -> Any:
        """See Cobaya's `HasDefaults`."""
        if not (return_yaml and cls.__module__.startswith(__package__)):
            return super().get_defaults(return_yaml, *args, **kwargs)
        bases = [base for base in reversed(cls.__mro__) if issubclass(base, Documented)]
        return "".join(base.get_associated_file_content(".yaml") or "" for base in bases)

    @classmethod
    def get_bibtex(cls) -> str | None:
        """A subclass's own entry, or else ours."""
        if cls.__dict__.get("bibtex_file") or cls.get_associated_file_content(".bibtex"):
            return super().get_bibtex()
        return Documented.get_text_file_content("paper.bibtex")


class ReadsFiles(Documented):
    """Records the contents of its files, so that a resumed chain can notice a change."""

    @classmethod
    def get_modified_defaults(
        cls, defaults: dict[str, Any], input_options: Mapping[str, Any] | None = None
    ) -> dict[str, Any]:
        """Fills in the option `checksum`."""
        with call(quiet=True):
            return defaults | {"checksum": cls._digest(defaults | dict(input_options or {}))}

    @classmethod
    def _digest(cls, options: Mapping[str, Any]) -> str:
        digests = "".join(map(checksum, cls._files(options)))
        return "sha256:" + hashlib.sha256(digests.encode()).hexdigest()[:16]

    @staticmethod
    def _files(options: Mapping[str, Any]) -> list[Path]:
        """Those that exist; `initialize` reports any other."""
        raise NotImplementedError


class DataLikelihood(ReadsFiles, Likelihood):
    """The base of all our likelihoods. It hands the theory's result to a `Fit`.

    A subclass sets `fit` when it is initialised, and ties it to the theory once there is one.
    """

    if TYPE_CHECKING:  # Cobaya would take an annotation for an option.
        fit: Fit

    def current_theory(self) -> Any:
        """The model at the point that was last evaluated, in the form that `fit` takes."""
        raise NotImplementedError

    @serial_blas()
    def logp(self, **params: float) -> float:
        """ln L, up to a constant that depends only on the data and the options."""
        try:
            return self.fit.log_likelihood(self.current_theory())
        except UnphysicalError:
            return -np.inf

    def whitened_residuals(self) -> Array | None:
        """At the current point, if the covariance is fixed. Their squares sum to χ²."""
        if isinstance(self.fit, GaussianFit):
            return self.fit.residuals(self.current_theory())
        return None

    def band_covariances(self) -> tuple[Array, Array] | None:
        """Of a fit in principal components: the modes in each band, and the current covariance."""
        if isinstance(self.fit, WishartFit):
            return self.fit.covariances(self.current_theory())
        return None


@contextmanager
def stopping(log: logging.Logger) -> Iterator[None]:
    """Turns bad input into the error that stops Cobaya without a traceback."""
    try:
        with call():
            yield
    except InputError as error:
        raise LoggedError(log, "%s", error) from None


def check_types(component: object) -> None:
    """Checks a component's options against the annotations of its classes in this package.

    NumPy's numbers and arrays become Python's.
    """
    for cls in type(component).__mro__:
        if not cls.__module__.startswith(__package__):
            continue
        for name, annotation in inspect.get_annotations(cls).items():
            if name.startswith("_"):
                continue
            value = plain(getattr(component, name))
            if not _is_instance(value, annotation):
                kind = getattr(annotation, "__name__", annotation)
                raise InputError(f"the option {name} must be of type {kind}, not {value!r}")
            setattr(component, name, value)


def check_unchanged(stored: str | None, current: str, what: str) -> None:
    """Guards runs that start from a chain's updated.yaml, which holds the old checksum.

    Cobaya itself notices the new checksum when a chain is resumed from its original input.
    """
    if stored not in (None, current):
        raise InputError(
            f"{what} has changed since this chain was started, so it cannot be resumed; restore "
            "it, or start afresh with --force (and without any 'checksum' option)"
        )


def _is_instance(value: Any, annotation: Any) -> bool:
    if isinstance(annotation, UnionType):
        return any(_is_instance(value, member) for member in get_args(annotation))
    if annotation is Any:
        return True
    if isinstance(value, bool):
        return annotation is bool
    kinds = {float: (int, float), str: (str, PathLike)}
    return isinstance(value, kinds.get(annotation, get_origin(annotation) or annotation))
