"""`cmbmaster init`: a folder in which plain `snakemake` runs the workflow."""

import os
import shlex
from pathlib import Path

from cmbmaster.errors import InputError
from cmbmaster.paths import DEMO_CONFIG, WORKFLOW

TEMPLATES = Path(__file__).parent / "templates"
FILES = ("Snakefile", "config.yaml")


def init(folder: Path) -> None:
    """Write the Snakefile and the config into `folder`, unless either is there."""
    taken = [str(folder / name) for name in FILES if os.path.lexists(folder / name)]
    if taken:
        raise InputError(f"init would overwrite {' and '.join(taken)}. Move what is there, or name another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name in FILES:
            (folder / name).write_bytes((TEMPLATES / name).read_bytes())
    except OSError as error:
        raise InputError(f"{folder} cannot be written to: {error.strerror}. Name another folder.") from None
    print(
        f"Wrote {' and '.join(FILES)} in {folder}. Next:\n\n"
        f"  cd {shlex.quote(str(folder))}\n"
        "  cmbmaster check config.yaml\n"
        "  snakemake --cores 2\n\n"
        f"Every config key: {DEMO_CONFIG.with_name('README.md')}\n"
        f"Cluster profiles: {WORKFLOW / 'profiles'}"
    )
