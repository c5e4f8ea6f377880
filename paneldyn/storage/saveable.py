"""Saving and loading results."""

from __future__ import annotations

import copy
import pickle
from collections.abc import Iterable
from contextlib import suppress
from importlib import import_module
from typing import Any, ClassVar, Self, cast

from paneldyn._options import flag
from paneldyn.design.partitioned import PartitionedDesign
from paneldyn.errors import IdentificationError, NotApplicableError, PanelDataError
from paneldyn.storage import files
from paneldyn.storage.anonymous import anonymous
from paneldyn.storage.migrations import FORMAT_VERSION
from paneldyn.storage.reading import from_record, read
from paneldyn.storage.record import codec, own_state, rebuilt, saved_if_ours

# Expensive diagnostics: each needs its own passes over the data, and together they take as long as
# several fits.
_DEAR = frozenset(
    {"_bias", "_diff_hansen", "_hidden_lags", "_strength", "rsquared_adj", "variance_ratio"}
)


def to_record(results: Saveable) -> dict[str, Any]:
    """Return the record of some results, in today's format."""
    return {"format": FORMAT_VERSION, "results": codec.encode(results)}


class Saveable:
    """Results that can be saved, with or without their data.

    The cached properties that `_stored` names are computed and saved, so that they open unchanged
    and without the data. If the file holds the data, the expensive ones in `_DEAR` are saved only
    if they were already computed. Every other cached property is left out, and is rebuilt from the
    data when it is needed.
    """

    model: Any
    sample: Any
    _stored: ClassVar[tuple[str, ...]] = ()
    _unsaved: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        saved_if_ours(cls)

    def save(self, fname: files.File, remove_data: bool = False) -> None:
        """Write the results to a file that `paneldyn.load` opens in this and every later release.

        With `remove_data` the file holds no id and no observation. The results in memory
        are not changed.

         If saving fails, a file that was there before is left as it was. The file is a
        pickle, which `pickle.load` opens too.
        """
        saved = copy.copy(self)
        if flag("remove_data", remove_data):
            saved.remove_data()
        try:
            content = pickle.dumps(saved, protocol=4)
        except RecursionError:
            raise PanelDataError(
                "An attribute that was added to these results, or to their model, refers back to "
                "them. Delete it before saving."
            ) from None
        files.write(fname, content)

    @classmethod
    def load(cls, fname: files.File, trusted: bool = False) -> Self:
        """Open saved results, as `paneldyn.load` does."""
        results = read(fname, flag("trusted", trusted))
        if not isinstance(results, Saveable):
            raise PanelDataError(
                f"{files.describe(fname)} holds a {type(results).__name__}, not paneldyn's "
                "results. Give a file that results.save() wrote."
            )
        return cast(Self, results)

    def remove_data(self) -> None:
        """Drop the ids and observations. Estimates, tests, summary and `predict(data)` remain.

        Mean groups keep each entity's own coefficients, under its id.
        """
        self._compute_stored()
        kept = anonymous(self._saved_state())
        vars(self).clear()
        vars(self).update(kept)

    def _compute_stored(self) -> None:
        """Compute all that results without their data must still give."""
        self._compute(self._stored)

    def _compute(self, names: Iterable[str]) -> None:
        for name in names if self.model.has_data else ():
            with suppress(IdentificationError, NotApplicableError):  # these results lack it
                getattr(self, name)

    def _saved_state(self) -> dict[str, Any]:
        if isinstance(self.model.design, PartitionedDesign):  # a Dask frame's rows are not saved
            self._compute_stored()
        else:
            self._compute(name for name in self._stored if name not in _DEAR)
        state = {k: v for k, v in own_state(self).items() if k not in self._unsaved}
        return state | {k: v for k, v in vars(self).items() if k in self._stored}

    def __copy__(self) -> Self:
        return rebuilt(type(self), vars(self))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # Not by way of a record, which would leave the caller's functions behind.
        state = self._saved_state()
        model = copy.copy(state.pop("model"))
        return rebuilt(type(self), copy.deepcopy(state, memo) | {"model": model})

    def __reduce__(self) -> tuple[Any, ...]:
        # The one name that a file holds is in the top package, so that no move can break it.
        return import_module("paneldyn")._restore, (to_record(self),)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Open format 1, which pickled the results' attributes as they were."""
        record = {
            "format": state["format_version"],
            "results": codec.object_node(type(self), state),
        }
        migrated = from_record(record)
        self.__class__ = type(migrated)
        vars(self).update(vars(migrated))
