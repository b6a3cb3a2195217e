"""The errors that the project raises. Each also derives from the fitting builtin."""

import errno


class GcepcError(Exception):
    """Base of every error that gcepc raises.

    One for an argument of the wrong type is also a ``TypeError``, and one for an extra that is not
    installed an ``ImportError``.
    """


class InputError(GcepcError, ValueError):
    """An argument, or the content of a file, is wrong or ambiguous."""


class InapplicableError(InputError):
    """An option for reading was given for a source that does not take it."""

    option = ""


class InputTypeError(GcepcError, TypeError):
    """An argument is of a type, or an operand of a dtype, that cannot be used."""


class StoreError(GcepcError, OSError):
    """A store is unfinished, damaged, in use, or cannot be read or written.

    Where they fit, it is also a ``FileNotFoundError`` or a ``FileExistsError``.
    """


class DamagedError(StoreError):
    """A part of a store is missing, truncated or corrupted. The message begins with its path."""


def damaged(name: object, cause: str) -> DamagedError:
    """For a matrix that was written from another."""
    return DamagedError(f"{name} is damaged: {cause}. Write it again from its source.")


class NotFoundError(StoreError, FileNotFoundError):
    """A path does not exist, or the workers cannot see it."""


class OutputExistsError(StoreError, FileExistsError):
    """The output exists and may not be replaced."""


class MissingDependencyError(GcepcError, ImportError):
    """An optional dependency is needed and not installed."""


class AccuracyError(GcepcError, ArithmeticError):
    """The product cannot be computed as accurately as promised."""


class BudgetError(GcepcError, MemoryError):
    """The job cannot fit the memory that it is allowed."""


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an allocation failed, as Python or the system reports it."""
    return isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM


class ClusterError(GcepcError, RuntimeError):
    """The cluster cannot run the job, or a task fails on every worker."""
