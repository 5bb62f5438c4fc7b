"""A Matplotlib figure that Jupyter shows without pyplot. Importing this needs Matplotlib."""

import io

from matplotlib.figure import Figure


class InlineFigure(Figure):
    """An ordinary figure in every other way."""

    def _repr_png_(self) -> bytes:
        content = io.BytesIO()
        self.savefig(content, format="png", dpi=100)
        return content.getvalue()
