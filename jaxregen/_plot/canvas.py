"""Makes, lays out and saves a figure."""

import contextlib
import io
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from jaxregen._base.errors import ArgumentError
from jaxregen._results.tables import optional

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Measures: TypeAlias = str | Sequence[str] | None
# A name with a dollar sign in it is text, and no formula.
_STYLE = {"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False}
_MOST_MEASURES, MOST_PANELS = 6, 12


def checked_file(file: str | os.PathLike[str]) -> Path:
    path = Path(file)
    formats = optional(
        "matplotlib.backend_bases", "plot"
    ).FigureCanvasBase.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        raise ArgumentError(f"Cannot draw {path}: its name must end in .png, .svg or .pdf.")
    if not path.parent.is_dir():
        raise ArgumentError(f"Cannot draw {path}: its folder does not exist.")
    return path


@contextlib.contextmanager
def drawing(file: str | os.PathLike[str] | None) -> Iterator["Figure"]:
    """A figure to draw on. A file is written only once the whole picture is made."""
    path = None if file is None else checked_file(file)
    maker = optional("matplotlib.pyplot" if path is None else "matplotlib.figure", "plot")
    # A notebook's backend sets itself up with the first figure, which the style's end would undo.
    figure = (maker.figure if path is None else maker.Figure)(layout="constrained")
    with optional("matplotlib", "plot").rc_context(_STYLE):
        try:
            yield figure
        except BaseException:
            if path is None:
                maker.close(figure)
            raise
        if path is not None:
            figure.savefig(picture := io.BytesIO(), format=path.suffix[1:].lower(), dpi=120)
            try:
                path.write_bytes(picture.getvalue())
            except OSError as error:
                raise ArgumentError(f"Cannot write {path}: {error.strerror}.") from error


def panels(figure: "Figure", count: int, height: float = 3.2) -> list["Axes"]:
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure.set_size_inches(2.5 + 3.3 * columns, height * rows)
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def chosen(names: Sequence[str], measures: Measures) -> list[str]:
    wanted = [measures] if isinstance(measures, str) else list(measures or names[:_MOST_MEASURES])
    if not wanted or not set(wanted) <= set(names):
        raise ArgumentError(f"Cannot draw {wanted}: the measures are {list(names)}.")
    return wanted
