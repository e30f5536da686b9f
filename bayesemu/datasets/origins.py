"""Where each ensemble was published, and a checked copy of its files."""

import hashlib
import os
from pathlib import Path
from typing import NamedTuple

from bayesemu.errors import InputError

HOST = "https://raw.githubusercontent.com"
EXTRA = 'pip install "bayesemu[datasets]"'


class Origin(NamedTuple):
    repository: str
    commit: str
    licence: str
    credit: str
    checksums: dict[str, str]  # SHA-256, by each file's path.


ORIGINS = {
    "sicopolis": Origin(
        "cran/stilt",
        "a27132ceb7d1a6c5bab72fb82607d6858559f323",
        "GPL-3",
        "Applegate and others (2012), in R's stilt",
        {
            "data/Data.Sicopolis.model.RData": (
                "0ed1c1d232494da87b92909080fd30c204aecf9453c43afc9315d078ae5841b2"
            ),
            "data/Data.Sicopolis.par.RData": (
                "197779b42fedec6045e53ada06c10838f2eb0485fbe6d58a5df7737ee13da978"
            ),
        },
    ),
    "genie": Origin(
        "cran/multivator",
        "8301cfb94d50301379cbc30d89ce0a89841e41b5",
        "GPL-2",
        "McNeall (2008), in R's multivator",
        {
            "data/mcneall.rda": (
                "cc919175a5e2aa54d93e460796744dd54cd97eb9c4f7cf45c70151287e1fc335"
            ),
        },
    ),
    "e3mg": Origin(
        "cran/multivator",
        "8301cfb94d50301379cbc30d89ce0a89841e41b5",
        "GPL-2",
        "Hankin (2012), in R's multivator",
        {
            "data/e3mg.rda": ("842b780f33afb4249508b43d2de3812ff726682da5a40a86232e3885ce6ee426"),
        },
    ),
    "spotweld": Origin(
        "cran/SAVE",
        "c59892f2db42057e6be88aa895673257c7751f66",
        "GPL-2 or GPL-3",
        "Bayarri and others (2007), in R's SAVE",
        {
            "data/spotweldmodel.rda": (
                "06178fe38c91c332f7b3d4a2d55145ba67dfe1ec3ab88e13c6fe8e956fa6d75b"
            ),
            "data/spotweldfield.rda": (
                "c35cb7ead860189df48a92dbcf48acf7fe32e5a293aa17c1e8b6e86da1d00f79"
            ),
        },
    ),
    "qv500": Origin(
        "BayesExeter/ExeterUQ",
        "70a0222266324d442a87d3feb84a5dd5000a7e4a",
        "none stated",
        "The University of Exeter's ExeterUQ",
        {
            "Demonstrations/qv500Wave1SCM.Rdata": (
                "9ac307a2e0fadbfacb31fc8210e1ea105341d7506db8c14a2611252660fe81e6"
            ),
            "Demonstrations/qv500Wave1LES.Rdata": (
                "53b1a04c26040f33d13f112feeb3fed44796a915c8768235cd485f8de5be8f6b"
            ),
        },
    ),
    "jules": Origin(
        "MetOffice/jules_ppe_gmd",
        "2e6b24a1ac40f0e475c7f39c21106f492248e548",
        "BSD-3",
        "The Met Office",
        {
            "docs/data/global_mean_modern_value_wave00_2022-13-09.rdata": (
                "5df2353db0f9f0ac78fc18ffc950e726e3c7aa8086e697e54d57a7db733e44ff"
            ),
            "docs/data/lhs_u-ao732.txt": (
                "3125457056f67a34fc7a59ff7136994d1ebbb35af6aaa0f9fa504950928cbac9"
            ),
            "docs/data/lhs_u-ao732a.txt": (
                "73149a6b82a1e3e716fa8b84ed86a6105ba85e861d6310a80cf96f4dba725dbb"
            ),
        },
    ),
}


def _in_folder(file: Path, checksum: str) -> Path:
    if not file.is_file():
        raise InputError(f"{file} does not exist. Unset BAYESEMU_DATA, and it will be downloaded.")
    if hashlib.sha256(file.read_bytes()).hexdigest() != checksum:
        raise InputError(f"{file} is not the file that was published. Copy it afresh.")
    return file


def _downloaded(place: str, checksum: str) -> Path:
    try:
        import pooch
    except ImportError:
        raise InputError(f"Downloading an ensemble needs pooch: {EXTRA}") from None
    folder, _, name = place.rpartition("/")
    cache = pooch.os_cache("bayesemu-datasets") / folder
    try:
        return Path(pooch.retrieve(f"{HOST}/{place}", f"sha256:{checksum}", name, cache))
    except ValueError:
        raise InputError(f"{HOST}/{place} is not the file that was published. Try again.") from None
    except OSError as error:
        raise InputError(
            f"Cannot download {HOST}/{place} ({type(error).__name__}). Get it elsewhere, save it "
            f"as FOLDER/published/{place}, and set BAYESEMU_DATA=FOLDER."
        ) from None


def files_of(origin: Origin) -> list[Path]:
    places = {
        f"{origin.repository}/{origin.commit}/{path}": one for path, one in origin.checksums.items()
    }
    if folder := os.environ.get("BAYESEMU_DATA"):
        return [_in_folder(Path(folder, "published", place), one) for place, one in places.items()]
    return [_downloaded(*each) for each in places.items()]
