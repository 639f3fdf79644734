"""Public benchmark data, fetched on demand and verified.

The files belong to others and are not part of this project; ``data/README.md`` gives their terms.
``INVTAP_DATA`` names the folder that they go to, ``INVTAP_DATA_MIRROR`` a folder to copy them
from, and ``INVTAP_DATA_URL`` another server than GitHub.
"""

from __future__ import annotations

import json
import os
import shutil
import time
import warnings
from pathlib import Path
from typing import Any
from urllib.parse import quote

from invtap.io import tntp
from invtap.model.base import InputError
from invtap.model.counts import Counts
from invtap.model.demand import Demand
from invtap.model.network import Network

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "IProgress not found")  # about a widget that we do not use
    import pooch

__all__ = ["MissingDataError", "best_known_flows", "fetch", "load"]

_REGISTRY: dict[str, Any] = json.loads(Path(__file__).with_name("registry.json").read_text())
_SERVER = "https://raw.githubusercontent.com"
_PAUSES = (0.5, 1.5)  # seconds between tries
_STEMS = {
    "sioux_falls": "SiouxFalls/SiouxFalls",
    "tiergarten": "Berlin-Tiergarten/berlin-tiergarten",
    "anaheim": "Anaheim/Anaheim",
    "barcelona": "Barcelona/Barcelona",
    "chicago_sketch": "Chicago-Sketch/ChicagoSketch",
    "berlin_center": "Berlin-Center/berlin-center",
    "terrassa": "Terrassa-Asymmetric/Terrassa-Asym",
}


class MissingDataError(OSError):
    """A benchmark file is neither at hand nor to be had."""


class CorruptDataError(MissingDataError):
    """A benchmark file arrived with other contents than the pinned ones."""


def checkout() -> Path | None:
    """The repository that this package runs from, if it is installed in place."""
    root = Path(__file__).resolve().parents[2]
    return root if (root / "notebooks").is_dir() and (root / "lib" / "invtap").is_dir() else None


def data_folder() -> Path:
    """``INVTAP_DATA``, else the checkout's ``data``, else the user's cache."""
    root = checkout()
    default = root / "data" if root else pooch.os_cache("invtap")
    return Path(os.environ.get("INVTAP_DATA") or default)


def files(prefix: str = "") -> list[str]:
    """The pinned files whose names start with ``prefix``."""
    names = [f"{repo}/{path}" for repo, entry in _REGISTRY.items() for path in entry["files"]]
    return [name for name in names if name.startswith(prefix)]


def fetch(name: str) -> Path:
    """The local copy of ``<repository>/<path>``, fetched first if it is absent or damaged."""
    if name not in files():
        raise InputError(f"{name} is not one of the pinned files")
    repo, _, path = name.partition("/")
    entry, mirror = _REGISTRY[repo], os.environ.get("INVTAP_DATA_MIRROR")
    server = (os.environ.get("INVTAP_DATA_URL") or _SERVER).rstrip("/")
    origin = f"{server}/{entry['owner']}/{repo}/{entry['commit']}/{quote(path)}"
    downloader: Any = _download
    if mirror and (Path(mirror) / name).is_file():
        origin = str(Path(mirror) / name)
        downloader = lambda source, target, _: shutil.copyfile(source, target)  # noqa: E731
    target = data_folder() / name
    logger = pooch.get_logger()
    was_disabled, logger.disabled = logger.disabled, True  # it would print local paths
    try:
        pooch.retrieve(origin, entry["files"][path], target.name, target.parent, None, downloader)
    except ValueError:
        raise CorruptDataError(f"{origin} does not match its checksum and was discarded") from None
    except OSError as error:
        raise MissingDataError(
            f"{name} could not be fetched from {origin} ({type(error).__name__}). Connect to the "
            "internet, or set INVTAP_DATA_MIRROR to a folder that holds it under that name."
        ) from None
    finally:
        logger.disabled = was_disabled
    return target


def _download(url: str, target: str, _: object) -> None:
    """Try again after a broken transfer or a server's passing fault."""
    for pause in (*_PAUSES, None):
        try:
            return pooch.HTTPDownloader(timeout=(5, 60))(url, target, None)
        except OSError as error:
            status = getattr(getattr(error, "response", None), "status_code", 500)
            if pause is None or (status < 500 and status != 429):
                raise
            time.sleep(pause)


def tntp_file(name: str, kind: str) -> str:
    """The pinned name of a network's ``net``, ``trips``, ``flow`` or ``node`` file."""
    if name not in _STEMS:
        raise InputError(f"no network {name!r}; choose from {', '.join(_STEMS)}")
    return f"TransportationNetworks/{_STEMS[name]}_{kind}.tntp"


def load(name: str) -> tuple[Network, Demand]:
    """A benchmark network and its demand.

    The names are ``sioux_falls``, ``tiergarten``, ``anaheim``, ``barcelona``, ``chicago_sketch``,
    ``berlin_center`` and ``terrassa``.
    """
    network = tntp.read_network(fetch(tntp_file(name, "net")))
    if tntp_file(name, "node") in files():
        network = network.with_coordinates(tntp.read_nodes(fetch(tntp_file(name, "node"))))
    return network, tntp.read_trips(fetch(tntp_file(name, "trips")))


def best_known_flows(name: str) -> Counts:
    """The published equilibrium of Sioux Falls, Anaheim, Barcelona or Chicago-Sketch."""
    return tntp.read_flows(fetch(tntp_file(name, "flow")))
