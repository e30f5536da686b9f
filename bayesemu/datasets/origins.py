"""Where each ensemble was published, and a checked copy of its files."""

import os
from pathlib import Path
from typing import NamedTuple

from bayesemu.errors import InputError

HOST = "https://raw.githubusercontent.com"
REGISTRY = Path(__file__).with_name("registry.txt")
EXTRA = 'pip install "bayesemu[datasets]"'


class Origin(NamedTuple):
    repository: str
    commit: str
    licence: str
    credit: str
    paths: list[str]  # `registry.txt` has their checksums.


ORIGINS = {
    "sicopolis": Origin(
        "cran/stilt",
        "a27132ceb7d1a6c5bab72fb82607d6858559f323",
        "GPL-3",
        "Applegate and others (2012), in R's stilt",
        ["data/Data.Sicopolis.model.RData", "data/Data.Sicopolis.par.RData"],
    ),
    "genie": Origin(
        "cran/multivator",
        "8301cfb94d50301379cbc30d89ce0a89841e41b5",
        "GPL-2",
        "McNeall (2008), in R's multivator",
        ["data/mcneall.rda"],
    ),
    "e3mg": Origin(
        "cran/multivator",
        "8301cfb94d50301379cbc30d89ce0a89841e41b5",
        "GPL-2",
        "Hankin (2012), in R's multivator",
        ["data/e3mg.rda"],
    ),
    "spotweld": Origin(
        "cran/SAVE",
        "c59892f2db42057e6be88aa895673257c7751f66",
        "GPL-2 or GPL-3",
        "Bayarri and others (2007), in R's SAVE",
        ["data/spotweldmodel.rda", "data/spotweldfield.rda"],
    ),
    "qv500": Origin(
        "BayesExeter/ExeterUQ",
        "70a0222266324d442a87d3feb84a5dd5000a7e4a",
        "none stated",
        "The University of Exeter's ExeterUQ",
        ["Demonstrations/qv500Wave1SCM.Rdata", "Demonstrations/qv500Wave1LES.Rdata"],
    ),
    "jules": Origin(
        "MetOffice/jules_ppe_gmd",
        "2e6b24a1ac40f0e475c7f39c21106f492248e548",
        "BSD-3",
        "The Met Office",
        [
            "docs/data/global_mean_modern_value_wave00_2022-13-09.rdata",
            "docs/data/lhs_u-ao732.txt",
            "docs/data/lhs_u-ao732a.txt",
        ],
    ),
}


def _fetched(place: str) -> Path:
    try:
        import pooch
    except ImportError:
        raise InputError(f"The published ensembles need pooch: {EXTRA}") from None
    cache = pooch.create(pooch.os_cache("bayesemu-datasets"), f"{HOST}/")
    cache.load_registry(REGISTRY)
    if folder := os.environ.get("BAYESEMU_DATA"):
        if not (file := Path(folder, "published", place)).is_file():
            raise InputError(f"{file} does not exist. Unset BAYESEMU_DATA to download it.")
        if f"sha256:{pooch.file_hash(file)}" != cache.registry[place]:
            raise InputError(f"{file} is not the file that was published. Copy it afresh.")
        return file
    try:
        return Path(cache.fetch(place))
    except ValueError:
        raise InputError(f"{HOST}/{place} is not the file that was published. Try again.") from None
    except OSError as error:
        raise InputError(
            f"Cannot download {HOST}/{place} ({type(error).__name__}). Get it elsewhere, save it "
            f"as FOLDER/published/{place}, and set BAYESEMU_DATA=FOLDER."
        ) from None


def files_of(origin: Origin) -> list[Path]:
    return [_fetched(f"{origin.repository}/{origin.commit}/{path}") for path in origin.paths]
