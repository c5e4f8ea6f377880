"""What saved results hold, and the check that a release can open them."""

from __future__ import annotations

import copy
import pickle
from contextlib import suppress
from os import PathLike
from typing import IO, Any, ClassVar, Self

from statsmodels.iolib.openfile import get_file_obj

from paneldyn.errors import IdentificationError

FORMAT_VERSION = 1


class Saveable:
    """Pickling for results.

    Figures that are computed on demand are computed before saving, so they open unchanged and
    without the data. Working state is left out, and rebuilt from the data if it is needed.
    """

    model: Any
    # The cached properties to compute before saving, to leave out, and to clear with the data.
    _stored: ClassVar[tuple[str, ...]] = ()
    _transient: ClassVar[tuple[str, ...]] = ()
    _per_row: ClassVar[tuple[str, ...]] = ()

    def save(self, fname: str | PathLike[str] | IO[bytes], remove_data: bool = False) -> None:
        """Write the results to a file that `load` opens in this and every later release.

        With `remove_data` the file holds no observations; these results keep theirs. The file is
        a pickle, so open only those that you trust.
        """
        saved = copy.copy(self)
        if remove_data:
            saved.remove_data()
        # Later protocols store arrays under a private name of NumPy's, which has moved before.
        content = pickle.dumps(saved, protocol=4)
        with get_file_obj(fname, "wb") as file:
            file.write(content)

    def remove_data(self) -> None:
        """Drop the observations. Estimates, tests, the summary and `predict(data)` remain."""
        self._compute_stored()
        self.model = self.model.without_data()
        for name in (*self._transient, *self._per_row):
            vars(self).pop(name, None)

    def _compute_stored(self) -> None:
        for name in self._stored if self.model.has_data else ():
            with suppress(IdentificationError):  # a table that these results cannot give
                getattr(self, name)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        self._compute_stored()
        left_out = (*self._transient, *self._per_row, "_cache")
        state = {name: value for name, value in vars(self).items() if name not in left_out}
        return state | {"format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format_version"] > FORMAT_VERSION:
            raise ValueError(
                f"These results were saved in format {state['format_version']}, and this release "
                f"of paneldyn reads formats up to {FORMAT_VERSION}. Upgrade paneldyn."
            )
        vars(self).update(state)
