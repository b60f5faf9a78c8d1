"""Tables whose columns are read-only NumPy arrays of one length."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from tieline.model.errors import InputError
from tieline.numerics.arrays import Flags, Integers, Texts

if TYPE_CHECKING:
    import pandas as pd


def column(dtype: DTypeLike, fill: object = None) -> Any:
    """Declare a column. `Table.of` requires it unless it has a `fill`."""
    return field(metadata={"dtype": dtype, "fill": fill})


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """The constructor takes over the arrays that it is given; `of` and `replace` copy theirs."""

    def __post_init__(self) -> None:
        for name in self.__dataclass_fields__:
            getattr(self, name).setflags(False)

    @classmethod
    def of(cls, **given: ArrayLike | Sequence[object]) -> Self:
        """Build a table from sequences. A single value is repeated, and an absent column filled."""
        return cls._from({entry.name: entry.metadata["fill"] for entry in fields(cls)} | given, {})

    @classmethod
    def _from(cls, given: Mapping[str, object], ready: Mapping[str, NDArray[Any]]) -> Self:
        declared, arrays = cls.__dataclass_fields__, dict(ready)
        if unknown := given.keys() - declared.keys():
            raise InputError(f"{cls.__name__} has no column {min(unknown)!r}")
        for name, values in given.items():
            if values is None:
                raise InputError(f"{cls.__name__} needs the column {name!r}")
            try:
                arrays[name] = np.array(values, dtype=declared[name].metadata["dtype"])
                if arrays[name].dtype == object:
                    arrays[name] = _as_text(arrays[name])
            except (TypeError, ValueError) as error:
                raise InputError(f"{cls.__name__}, column {name!r}: {error}") from None
        shapes = {values.shape for values in arrays.values() if values.ndim}
        if len(shapes) != 1 or len(shape := shapes.pop()) != 1:
            raise InputError(f"the columns of {cls.__name__} must be lists of one length")
        return cls(**{name: a if a.ndim else a.reshape(1).repeat(shape[0]) for name, a in arrays.items()})

    @classmethod
    def concatenate(cls, tables: Sequence[Self]) -> Self:
        return cls(**{f.name: np.concatenate([getattr(t, f.name) for t in tables]) for f in fields(cls)})

    def columns(self) -> dict[str, NDArray[Any]]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def replace(self, **changed: ArrayLike | Sequence[object]) -> Self:
        """A table with other values in some columns. It shares the rest."""
        return self._from(changed, self.columns())

    def take(self, rows: Integers | Flags) -> Self:
        return type(self)(**{name: values[rows] for name, values in self.columns().items()})

    def records(self) -> list[dict[str, Any]]:
        """A dictionary for each row, fit for JSON: a number that is not finite becomes None."""
        columns = {
            name: np.where(np.isfinite(values), values.astype(object), np.array(None))
            if values.dtype.kind == "f"
            else values
            for name, values in self.columns().items()
        }
        rows = zip(*(values.tolist() for values in columns.values()), strict=True)
        return [dict(zip(columns, row, strict=True)) for row in rows]

    def to_frame(self) -> "pd.DataFrame":
        """A copy as a pandas data frame, with the same columns."""
        try:
            import pandas as pd
        except ImportError:
            raise ImportError("a data frame needs pandas; run: pip install 'tieline[frames]'") from None
        return pd.DataFrame(self.columns(), copy=True)

    def __len__(self) -> int:
        return len(getattr(self, next(iter(self.__dataclass_fields__))))

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self)} rows of {', '.join(self.columns())}>"


def _as_text(values: Texts) -> Texts:
    """Ids are plain strings, whether they came as numbers or as NumPy's strings."""
    if set(map(type, values.ravel().tolist())) <= {str}:
        return values
    return np.array([str(value) for value in values.ravel()], dtype=object).reshape(values.shape)
