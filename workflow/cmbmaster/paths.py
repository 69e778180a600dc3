"""Where the workflow is: round the library in a checkout, and inside it once installed."""

from pathlib import Path

_LIBRARY = Path(__file__).resolve().parent
_INSTALLED = (_LIBRARY / "workflow" / "Snakefile").is_file()

WORKFLOW = _LIBRARY / "workflow" if _INSTALLED else _LIBRARY.parent
SNAKEFILE = str(WORKFLOW / "Snakefile")
DEMO_CONFIG = (WORKFLOW if _INSTALLED else WORKFLOW.parent) / "config" / "config.yaml"
