"""The array type of the library's signatures. Docstrings give shapes and precision."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
